"""How a volume and its mount cost more as they grow: each job at one size and at ten times that."""

import os
import random
import re
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from .frame import Bench, Stopwatch, Suite, check, run, sh
from .local import BLOCK, MIB, write_random
from .results import Table, seconds, size, verdict

Figures = dict[str, float]


def daemon_of(mount: Path) -> int:
    """Unlike asking `deltafs status`, this costs the daemon nothing."""
    return int(run("pgrep", "--newest", "--full", f" mount .* {re.escape(str(mount))}"))


def daemon_status(mount: Path, field: str) -> int:
    """A size from the daemon's /proc/PID/status, in bytes."""
    text = Path(f"/proc/{daemon_of(mount)}/status").read_text()
    return int(text.split(f"\n{field}:")[1].split()[0]) * 1024


def cpu_seconds(pid: int) -> float:
    """With the threads that have ended. The id is what clock_getcpuclockid(3) gives."""
    return time.clock_gettime(~pid << 3 | 2)


class CpuWatch:
    """A Stopwatch for the processor time of a mount's daemon, which other work hardly disturbs."""

    def __init__(self, mount: Path):
        self.pid = daemon_of(mount)
        self.seconds = 0.0

    def __enter__(self) -> "CpuWatch":
        self.seconds = -cpu_seconds(self.pid)
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds += cpu_seconds(self.pid)


def new_volume(bench: Bench, scratch: Path) -> Path:
    (scratch / "base").mkdir(exist_ok=True)
    bench.deltafs("init", scratch / "volume.dfs", "--base", scratch / "base")
    return scratch / "volume.dfs"


def time_mounting(bench: Bench, volume: Path) -> float:
    times = []
    for _ in range(bench.rounds):
        with bench.mounted(volume) as mount:
            times.append(cpu_seconds(daemon_of(mount)))
    return statistics.median(times)


def one_directory(bench: Bench, scratch: Path, count: int) -> Figures:
    volume = new_volume(bench, scratch)
    with bench.mounted(volume) as mount, CpuWatch(mount) as creating:
        for number in range(count):
            os.mknod(f"{mount}/file-{number}")
    with bench.mounted(volume) as mount:
        with CpuWatch(mount) as listing:
            check(len(os.listdir(mount)) == count, "the number of entries")
        with CpuWatch(mount) as removing:
            run("find", mount, "-mindepth", "1", "-delete")
        check(not os.listdir(mount), "the directory is empty")
    return {"create": creating.seconds, "list": listing.seconds, "remove": removing.seconds}


def changed_files(bench: Bench, scratch: Path, count: int) -> Figures:
    volume = new_volume(bench, scratch)
    with bench.mounted(volume) as mount:
        empty = daemon_status(mount, "RssAnon")
        with CpuWatch(mount) as writing:
            for number in range(count):
                if number % 1000 == 0:
                    os.mkdir(directory := f"{mount}/dir-{number}")
                fd = os.open(f"{directory}/file-{number}", os.O_WRONLY | os.O_CREAT)
                os.write(fd, b"%d\n" % number)
                os.close(fd)
        in_use = daemon_status(mount, "RssAnon")
    with bench.mounted(volume) as mount:
        check(sh(f"cat dir-*/file-{count - 1}", mount) == f"{count - 1}\n", "the last file")
    return {
        "write": writing.seconds,
        "mount": time_mounting(bench, volume),
        "bytes": (in_use - empty) / count,
    }


def time_reading(bench: Bench, volume: Path, name: str) -> float:
    """After a remount, so that the kernel has none of the file but the host has the volume."""
    times = []
    for _ in range(bench.rounds):
        with bench.mounted(volume) as mount, Stopwatch() as watch:
            run("dd", f"if={mount / name}", "of=/dev/null", "bs=1M")
        times.append(watch.seconds)
    return statistics.median(times)


def overlays(bench: Bench, scratch: Path, count: int) -> Figures:
    """Single bytes, 64 apart and in random order, so that no two overlays merge."""
    (scratch / "base").mkdir()
    (scratch / "base/file").write_bytes(bytes(64 * count))
    places = random.Random(4).sample(range(0, 64 * count, 64), count)
    volume = new_volume(bench, scratch)
    with bench.mounted(volume) as mount, (mount / "file").open("r+b", buffering=0) as file:
        with CpuWatch(mount) as writing:
            for place in places:
                os.pwrite(file.fileno(), b"x", place)
    with bench.mounted(volume) as mount, CpuWatch(mount) as reading:
        check((mount / "file").read_bytes() == (b"x" + bytes(63)) * count, "the file")
    return {
        "write": writing.seconds,
        "mount": time_mounting(bench, volume),
        "read": reading.seconds,
    }


def volume_size(bench: Bench, scratch: Path, mebibytes: int) -> Figures:
    volume = new_volume(bench, scratch)
    noise = random.Random(5).randbytes(64 * MIB)
    with bench.mounted(volume) as mount, CpuWatch(mount) as writing:
        write_random(mount / "file", mebibytes, noise)
    with bench.mounted(volume) as mount:
        check(bench.status(mount)["live_bytes"] >= mebibytes * MIB, "the live data")
    return {"write": writing.seconds, "mount": time_mounting(bench, volume)}


def aged_reading(bench: Bench, scratch: Path) -> Figures:
    """Times to read a file after a million random overwrites, over the time before them."""
    volume = new_volume(bench, scratch)
    mebibytes = bench.scaled(1024)
    draw = random.Random(6)
    noise = draw.randbytes(64 * MIB)
    with bench.mounted(volume) as mount:
        write_random(mount / "file", mebibytes, noise)
    fresh = time_reading(bench, volume, "file")
    latest = {}
    with bench.mounted(volume) as mount, (mount / "file").open("r+b", buffering=0) as file:
        for _ in range(bench.scaled(1_000_000)):
            offset = draw.randrange(mebibytes * MIB // BLOCK) * BLOCK
            latest[offset] = start = draw.randrange(len(noise) - BLOCK)
            os.pwrite(file.fileno(), noise[start:start + BLOCK], offset)
    with bench.mounted(volume) as mount, (mount / "file").open("rb", buffering=0) as file:
        for offset, start in sorted(latest.items()):
            check(os.pread(file.fileno(), BLOCK, offset) == noise[start:start + BLOCK], "a block")
    at_once = time_reading(bench, volume, "file")
    bench.deltafs("clean", volume)
    return {"at once": at_once / fresh, "cleaned": time_reading(bench, volume, "file") / fresh}


def idle_mount(bench: Bench, scratch: Path) -> tuple[int, float]:
    """Resident bytes, and CPU seconds in ten seconds, once some work has died down."""
    with bench.mounted(new_volume(bench, scratch)) as mount:
        sh("cp -a /usr/include/linux . && cat linux/*.h | cksum", mount)
        pid = daemon_of(mount)
        time.sleep(10)
        before = cpu_seconds(pid)
        time.sleep(10)
        used = cpu_seconds(pid) - before
        return daemon_status(mount, "VmRSS"), used


JOBS: list[tuple[str, Callable[[Bench, Path, int], Figures], int]] = [
    ("entries in one directory", one_directory, 100_000),
    ("changed files", changed_files, 100_000),
    ("overlays in one file", overlays, 200_000),
    ("MiB in a volume", volume_size, 1024),
]


def run_scale(bench: Bench) -> Iterator[Table]:
    growth = Table(
        "Growth, in the daemon's processor time", ["job", "step", "usual", "ten times", "ratio"]
    )
    limits = Table("Memory and ageing", ["measure", "result", "target"])
    for title, job, usual in JOBS:
        if not bench.wants(title):
            continue
        count = bench.scaled(usual)
        with bench.scratch() as scratch:
            small = job(bench, scratch, count)
        with bench.scratch() as scratch:
            large = job(bench, scratch, 10 * count)
        if each := large.pop("bytes", None):
            goal = f"400 B, {verdict(each <= 400)}"
            limits.rows.append(
                [f"memory for each of {10 * count:,} changed files", size(each), goal]
            )
        for step, value in large.items():
            figures = [seconds(small[step]), seconds(value), f"{value / small[step]:.1f}"]
            growth.rows.append([f"{count:,} {title}", step, *figures])
    yield growth
    if bench.wants("idle mount"):
        with bench.scratch() as scratch:
            resident, used = idle_mount(bench, scratch)
        limits.rows += [
            ["idle mount, resident", size(resident), f"30 MB, {verdict(resident < 30e6)}"],
            ["idle mount, CPU in 10 s", seconds(used), f"none, {verdict(used < 0.001)}"],
        ]
    if bench.wants(title := "sequential read after a million random overwrites"):
        with bench.scratch() as scratch:
            ratios = aged_reading(bench, scratch)
        for when, ratio in ratios.items():
            result = f"{ratio:.2f} times a fresh file's time"
            limits.rows.append([f"{title}, {when}", result, f"2, {verdict(ratio <= 2)}"])
    yield limits


SUITE = Suite("scale", "volumes and mounts at two sizes, and their memory", run_scale)
