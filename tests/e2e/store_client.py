"""One store, driven through tests/support/store_client.c. Failures are OSErrors."""
import collections
import contextlib
import os
import subprocess
from pathlib import Path

import pytest

from servers import answer_of

BUILD = Path(os.environ.get("DELTAFS_BUILD", Path(__file__).resolve().parents[2] / "build"))
ABSENT = ""
V2 = {"DELTAFS_S3_SIGNATURE": "v2"}

Entry = collections.namedtuple("Entry", "key size modified")
Counts = collections.namedtuple("Counts", "requests sent received")


class Store:
    def __init__(self, process):
        self.process = process

    def send(self, *words):
        print(*words, sep="\t", file=self.process.stdin, flush=True)

    def receive(self):
        code, _, result = answer_of(self.process).partition("\t")
        if code != "0":
            raise OSError(int(code), result)
        return result

    def call(self, *words):
        self.send(*words)
        return self.receive()

    def read(self, key, offset, size):
        return bytes.fromhex(self.call("read", key, offset, size))

    def gather(self, key, size):
        return bytes.fromhex(self.call("gather", key, size))

    def get_tagged(self, key, limit=1 << 30):
        data, tag = self.call("get", key, limit).split("\t")
        return bytes.fromhex(data), tag

    def get(self, key, limit=1 << 30):
        return self.get_tagged(key, limit)[0]

    def put(self, key, data):
        self.call("put", key, data.hex())

    def put_if(self, key, data, tag):
        self.call("put", key, data.hex(), tag)

    def delete(self, key):
        self.call("delete", key)

    def list(self, prefix=""):
        words = self.call("list", prefix).split("\t")
        return [Entry(key, int(size), int(nanos) / 1e9)
                for key, size, nanos in zip(words[::3], words[1::3], words[2::3])]

    def keys(self, prefix=""):
        return [entry.key for entry in self.list(prefix)]

    def counts(self):
        return Counts(*map(int, self.call("counts").split("\t")))

    def finish(self):
        """Ends the client, which must have leaked nothing, and returns its messages."""
        if self.process.returncode is None:
            self.messages = self.process.communicate(timeout=60)[1]
        assert self.process.returncode == 0, self.messages
        return self.messages


@pytest.fixture
def open_store(tmp_path):
    """open_store(url, env, timeout) sees no variable of the caller's, and HOME is `tmp_path`."""
    stores = []

    def start(url, env=None, timeout=30):
        kept = {name: value for name, value in os.environ.items() if name.endswith("SAN_OPTIONS")}
        stores.append(Store(subprocess.Popen(
            [BUILD / "tests/support/store_client", str(int(timeout * 1000))], text=True,
            env={**kept, "HOME": str(tmp_path), **(env or {})},
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE)))
        stores[-1].call("open", url)
        return stores[-1]

    with contextlib.ExitStack() as stack:
        yield start
        for store in stores:
            stack.callback(store.process.kill)
        for store in stores:
            store.finish()


@contextlib.contextmanager
def failing(code, *phrases):
    """The block must fail with this errno and mention each phrase, and no credential."""
    with pytest.raises(OSError) as caught:
        yield caught
    assert caught.value.errno == code, caught.value
    for phrase in phrases:
        assert phrase in caught.value.strerror
    for secret in ("testkey", "testsecret", "hunter2"):
        assert secret not in caught.value.strerror
