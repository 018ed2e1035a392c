"""A mount whose store goes away: nothing hangs, no wrong byte is served, and all comes back."""
import concurrent.futures
import errno
import itertools
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import faulty_s3 as faults
import pytest
from harness import (MIB, assert_same_tree, error_of, random_bytes, require_root, run, sh,
                     wait_until)

FILES = 40
SIZE = 300_000
PATIENT = "--timeout=10m"  # longer than any test may take, so a wait for the store fails the test


def content(number):
    return random_bytes(SIZE, seed=number)


class Remote:
    """A base in Ceph, behind a link that can be cut."""

    def __init__(self, deltafs, ceph, link, source):
        self.deltafs, self.link, self.store = deltafs, link, ceph.new_store()
        deltafs("publish", source, self.store, env=ceph.env)
        deltafs.env |= link.env

    def mount(self, *options):
        return self.deltafs.mount(*options, base=self.store)


@pytest.fixture
def remote(deltafs, ceph, slow_link, work):
    source = work / "source"
    (source / "far").mkdir(parents=True)
    for number in range(FILES):
        (source / f"far/{number}").write_bytes(content(number))
    (source / "near").write_bytes(content(FILES))
    return Remote(deltafs, ceph, slow_link(ceph.port), source)


def mount_and_list(remote, *options):
    """A mount that knows every name and the content of "near", with the link still up."""
    mount = remote.mount(*options)
    sh(f"ls -lR {mount}")
    assert (mount / "near").read_bytes() == content(FILES)
    return mount


def await_blocked(process):
    """Until the process sleeps in a read of the mount."""
    def reading():
        assert process.poll() is None, "the reader did not wait"
        place = Path(f"/proc/{process.pid}/wchan").read_text()
        return any(word in place for word in ("fuse", "request_wait", "folio", "page"))
    wait_until(reading)


@pytest.mark.parametrize("outage", ["drop", "refuse"])
def test_a_volume_mounts_and_works_with_the_network_gone(remote, deltafs, outage):
    mount = mount_and_list(remote)
    (mount / "mine").write_text("before")
    mount.umount()
    getattr(remote.link, outage)()

    mount.mount(PATIENT)
    assert (mount / "near").read_bytes() == content(FILES)
    assert (mount / "mine").read_text() == "before"
    with (mount / "near").open("r+b") as file:
        file.write(b"during")
        os.fsync(file.fileno())
    (mount / "far/0").rename(mount / "moved")
    (mount / "far/1").unlink()
    (mount / "far/2").write_text("replaced")
    run("df", mount)
    assert deltafs.json("status", mount, "--timeout=300ms")["base_reachable"] is False
    mount.remount(PATIENT)

    remote.link.restore()
    assert mount.status()["base_reachable"] is True
    assert (mount / "near").read_bytes() == b"during" + content(FILES)[6:]
    assert (mount / "moved").read_bytes() == content(0)
    assert (mount / "far/2").read_text() == "replaced"


@pytest.mark.parametrize("outage", ["drop", "refuse"])
def test_a_read_is_eio_at_the_timeout_and_works_afterwards(remote, outage):
    mount = mount_and_list(remote, "--timeout=1s")
    getattr(remote.link, outage)()
    assert error_of((mount / "far/20").read_bytes) == errno.EIO
    remote.link.restore()
    assert (mount / "far/20").read_bytes() == content(20)


def test_a_short_outage_is_only_a_delay(remote):
    mount = mount_and_list(remote)
    remote.link.refuse()
    with concurrent.futures.ThreadPoolExecutor() as pool:
        reading = pool.submit((mount / "far/20").read_bytes)
        assert not concurrent.futures.wait([reading], timeout=1).done
        remote.link.restore()
        assert reading.result() == content(20)


READERS = {
    "read": ["cat", "{}"],
    "direct": ["dd", "if={}", "iflag=direct", "bs=64K"],
    "mmap": [sys.executable, "-c", "import mmap, signal; signal.signal(2, signal.SIG_DFL);"
             "f = open('{}'); mmap.mmap(f.fileno(), 0, prot=mmap.PROT_READ)[0]"],
}


@pytest.mark.parametrize("reader", READERS)
def test_a_signal_ends_a_waiting_reader(remote, reader):
    mount = mount_and_list(remote, PATIENT)
    remote.link.drop()
    for index, number in enumerate([signal.SIGINT, signal.SIGTERM, signal.SIGKILL]):
        words = [word.format(mount / f"far/{10 * index + 5}") for word in READERS[reader]]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL) as process:
            await_blocked(process)
            process.send_signal(number)
            try:
                assert process.wait(30) == -number
            except subprocess.TimeoutExpired:
                mount.kill()
                raise
    mount.umount()


def test_a_timer_does_not_end_a_waiting_reader(remote):
    mount = mount_and_list(remote, PATIENT)
    remote.link.refuse()
    script = f"""import mmap, os, signal
signal.signal(signal.SIGALRM, lambda *_: None); signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
fd = os.open("{mount}/far/20", os.O_RDONLY); mapping = mmap.mmap(fd, 0, prot=mmap.PROT_READ)
mapping.madvise(mmap.MADV_RANDOM); print(mapping[0])"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        await_blocked(process)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        remote.link.restore()
        assert int(process.stdout.read()) == content(20)[0]


def test_waiting_readers_hold_up_nothing_else(remote, deltafs):
    mount = mount_and_list(remote, PATIENT)
    remote.link.drop()
    readers = [subprocess.Popen(["cmp", mount / f"far/{number}", f"source/far/{number}"],
                                cwd=deltafs.work) for number in range(FILES)]
    for reader in readers:
        await_blocked(reader)
    deltafs.sh(f"""
        cd {mount}
        df .
        echo local > new && sync new && grep local new
        dd if=near iflag=nocache count=0 && cmp near ../source/near
        deltafs status . --timeout=300ms""", timeout=60)
    remote.link.restore()
    assert [reader.wait(60) for reader in readers] == [0] * FILES


def test_a_freeze_without_a_network_loses_nothing(remote, deltafs):
    mount = mount_and_list(remote, "--timeout=1s")
    (mount / "mine").write_bytes(content(99))
    remote.link.drop()
    assert "without progress" in deltafs.fails("freeze", mount, "--timeout=1s")
    with deltafs.start("freeze", mount, PATIENT) as freeze:
        time.sleep(0.5)
        freeze.send_signal(signal.SIGINT)
        assert freeze.wait(30) == -signal.SIGINT
    remote.link.restore()
    deltafs("freeze", mount)
    assert (remote.mount() / "mine").read_bytes() == content(99)


def test_wrong_credentials_change_nothing_and_are_not_kept(remote, deltafs, work):
    wrong = {"AWS_SECRET_ACCESS_KEY": "hunter2"}
    messages = [deltafs.fails("mount", "v.dfs", "mnt", "--base", remote.store, env=wrong),
                deltafs.fails("init", "v.dfs", "--base", remote.store, env=wrong),
                deltafs.fails("publish", "source", remote.store, env=wrong)]
    assert [path.name for path in work.iterdir()] == ["source"]

    mount = mount_and_list(remote)
    (mount / "mine").write_text("mine")
    messages.append(deltafs.fails("freeze", mount, env=wrong))
    mount.remount(PATIENT, env=wrong)
    messages.append(mount.status()["base_error"] + "\n")
    assert error_of((mount / "far/20").read_bytes) == errno.EIO
    assert (mount / "mine").read_text() == "mine"
    mount.umount()

    for message in messages:
        assert "rejects the secret key" in message and message.count("\n") == 1
    for secret in "hunter2", "testkey", "testsecret":
        assert secret not in "".join(messages) and secret.encode() not in mount.volume.read_bytes()


def test_the_whole_cycle_through_a_flaky_server(deltafs, faulty_s3, base):
    mishaps = [faults.error(503, "SlowDown"), faults.lose_reply, faults.cut_after(100),
               faults.error(200, "InternalError"), faults.reset, faults.ignore_range]
    turns = itertools.cycle(fault for mishap in mishaps for fault in (mishap, faults.Request.serve))
    faulty_s3.inject(lambda request: next(turns)(request), times=math.inf)
    faulty_s3.clock_ahead, faulty_s3.region, faulty_s3.page_size = 3600, "ap-south-1", 1
    deltafs.env |= faulty_s3.env

    deltafs("publish", base, "s3://test/flaky")
    first = deltafs.mount(base="s3://test/flaky")
    assert_same_tree(first, base)
    (first / "new").write_bytes(random_bytes(MIB))
    deltafs("freeze", first)
    deltafs("gc", "s3://test/flaky")
    deltafs("verify", "s3://test/flaky")
    assert_same_tree(deltafs.mount(base="s3://test/flaky"), first)


@pytest.fixture
def root_tree(work):
    """DELTAFS_TEST_ROOTFS, or else this machine's own shell, tools and Python as a small root."""
    if given := os.environ.get("DELTAFS_TEST_ROOTFS"):
        return Path(given)
    sh("""
        programs=$(printf '/usr/bin/%s ' bash cat ls sha256sum python3)
        mkdir root
        { printf '%s\\n' $programs; ldd $programs | grep -o '/[^ ]*lib[^ :]*'; } | sort -u |
            xargs cp --parents --dereference --target-directory root
        mkdir -p root/usr/lib
        cp -a /usr/lib/python3.*[0-9] root/usr/lib""", cwd=work)
    return work / "root"


def test_a_root_filesystem_survives_a_minute_of_black_hole(deltafs, ceph, slow_link, root_tree):
    require_root()
    remote = Remote(deltafs, ceph, slow_link(ceph.port, rtt_ms=20), root_tree)
    mount = remote.mount()
    names = sorted(path.relative_to(root_tree) for path in (root_tree / "usr").rglob("*")
                   if path.is_file() and not path.is_symlink())
    python = ["chroot", mount, "/usr/bin/python3", "-Bc", "import json; print(json.dumps([1]))"]
    beat = ["chroot", mount, "/usr/bin/bash", "-c", "echo >> /beats"]
    run(*beat)
    assert run(*python).stdout == "[1]\n"

    def check(name):
        """Whether the file could be read. If so it is right."""
        try:
            data = (mount / name).read_bytes()
        except OSError as error:
            assert error.errno == errno.EIO
            return False
        assert data == (root_tree / name).read_bytes(), name
        return True

    remote.link.drop()
    end = time.monotonic() + 60
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        outcomes = [pool.submit(lambda own: all(map(check, own)), names[start::8])
                    for start in range(8)]
        beats = 1
        while time.monotonic() < end:
            in_time = [outcome.result() for outcome in outcomes if outcome.done()]
            assert run(*python, timeout=20).stdout == "[1]\n"
            run(*beat, timeout=20)
            run("df", mount, timeout=20)
            beats += 1
            time.sleep(2)
        assert mount.status()["base_reachable"] is False
        remote.link.restore()
        assert len(in_time) == len(outcomes), "a reader waited for twice the timeout"
        assert not all(in_time), "everything was cached, so no reader met the outage"
        assert all(pool.map(check, names))
    mount.remount()
    assert (mount / "beats").read_text() == "\n" * beats
    mount.umount()
    deltafs("fsck", mount.volume)
