"""A Ceph server behind a link with a round trip of 20 ms, which counts what passes."""

import contextlib
import json
import os
import subprocess
import urllib.parse
import uuid
from collections.abc import Iterator
from dataclasses import dataclass

from .frame import ROOT, Bench, Word, run

ROUND_TRIP_MS = 20
BUCKET = "test"


@dataclass
class Traffic:
    connections: int
    requests: int
    bytes_up: int
    bytes_down: int


@contextlib.contextmanager
def serving(*command: Word) -> Iterator["subprocess.Popen[str]"]:
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


def answer_of(process: "subprocess.Popen[str]") -> str:
    assert process.stdout
    return process.stdout.readline().strip()


class Distant:
    """`env` takes DeltaFS and every peer through the link, and `near` straight to the server."""

    def __init__(self, settings: dict[str, str], link: "subprocess.Popen[str]"):
        self.link = link
        self.endpoint = f"http://127.0.0.1:{answer_of(link)}"
        self.prefix = f"{BUCKET}/{uuid.uuid4().hex}"
        self.near = self.environment(settings, settings["AWS_ENDPOINT_URL"])
        self.env = self.environment(settings, self.endpoint)

    @staticmethod
    def environment(settings: dict[str, str], endpoint: str) -> dict[str, str]:
        rclone = {
            "TYPE": "s3",
            "PROVIDER": "Ceph",
            "ENDPOINT": endpoint,
            "ACCESS_KEY_ID": settings["AWS_ACCESS_KEY_ID"],
            "SECRET_ACCESS_KEY": settings["AWS_SECRET_ACCESS_KEY"],
        }
        return {
            **settings,
            **{f"RCLONE_CONFIG_CEPH_{name}": value for name, value in rclone.items()},
            "RCLONE_CONFIG": os.devnull,
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_DEFAULT_REGION": settings["AWS_REGION"],
            "RESTIC_PASSWORD": "benchmark",
        }

    def place(self, name: str) -> str:
        """BUCKET/PREFIX for one contender's objects."""
        return f"{self.prefix}/{name}"

    def clear(self, name: str) -> None:
        run("rclone", "delete", f"ceph:{self.place(name)}", env=self.near)

    def stored_bytes(self, name: str) -> int:
        report = run("rclone", "size", "--json", f"ceph:{self.place(name)}", env=self.near)
        return int(json.loads(report)["bytes"])

    def traffic(self) -> Traffic:
        """Since the last call."""
        print("counts", file=self.link.stdin, flush=True)
        return Traffic(**json.loads(answer_of(self.link)))


@contextlib.contextmanager
def distant_ceph(bench: Bench) -> Iterator[Distant]:
    for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_", "RESTIC_"))]:
        del os.environ[name]
    with serving(ROOT / "tools/ceph-s3") as server:
        settings = dict(word.split("=", 1) for word in answer_of(server).split()[1:])
        port = str(urllib.parse.urlsplit(settings["AWS_ENDPOINT_URL"]).port)
        with serving(ROOT / "tools/slow-link", port, "--rtt", str(ROUND_TRIP_MS)) as link:
            distant = Distant(settings, link)
            bench.env = distant.env
            try:
                yield distant
            finally:
                distant.clear("")
