"""What history costs: a volume beside RCS, deltas beside xdelta3, and reading an old version."""

import hashlib
import os
import random
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .frame import ROOT, Bench, Stopwatch, Suite, check, run
from .results import Table, seconds, size, verdict

KIB = 1 << 10
MIB = 1 << 20
FILES = 10
EDITS = 100
LINES = 2000
VERSIONS = 1000
WORDS = "a an the of to in is it for on with as that by from at this be or are not".split()


def random_file(chance: random.Random) -> bytes:
    return chance.randbytes(MIB)


def text_line(chance: random.Random) -> bytes:
    return f"{' '.join(chance.choices(WORDS, k=3))} {chance.getrandbits(32):08x}\n".encode()


def text_file(chance: random.Random) -> bytes:
    return b"".join(text_line(chance) for _ in range(LINES))


def write_in_place(path: Path, chance: random.Random) -> None:
    with path.open("r+b") as file:
        file.seek(chance.randrange(MIB - KIB))
        file.write(chance.randbytes(KIB))


def rewrite_whole(path: Path, chance: random.Random) -> None:
    content = bytearray(path.read_bytes())
    for _ in range(chance.randint(5, 20)):
        start = chance.randrange(MIB - KIB)
        content[start:start + KIB] = chance.randbytes(KIB)
    path.write_bytes(content)


def rewrite_tail(path: Path, chance: random.Random) -> None:
    lines = path.read_bytes().splitlines(keepends=True)
    count = chance.randint(1, 5)
    first = chance.randrange(LINES - count)
    lines[first:first + count] = [text_line(chance) for _ in range(count)]
    with path.open("r+b") as file:
        file.truncate(file.seek(sum(map(len, lines[:first]))))
        file.write(b"".join(lines[first:]))


@dataclass
class Workload:
    name: str
    create: Callable[[random.Random], bytes]
    edit: Callable[[Path, random.Random], None]
    limit: float | None = None  # bytes a file; without one, RCS is the limit

    def perform(self, directory: Path, edits: int, after_each: Callable[[Path], object]) -> None:
        chance = random.Random(1)
        paths = [directory / f"file{number}" for number in range(FILES)]
        for path in paths:
            path.write_bytes(self.create(chance))
            after_each(path)
        for _ in range(edits):
            for path in paths:
                self.edit(path, chance)
                after_each(path)


WORKLOADS = [
    Workload("1 MiB of random bytes, 1 KiB written in place", random_file, write_in_place, 1.3e6),
    Workload("the same, rewritten whole with 5 to 20 changes of 1 KiB", random_file, rewrite_whole),
    Workload("2,000 lines, 1 to 5 changed and the rest rewritten", text_file, rewrite_tail),
]


def disk_use(*paths: Path) -> int:
    return sum(path.stat().st_blocks * 512 for path in paths)


def output_of(*words: str | Path, data: bytes | None = None) -> bytes:
    return subprocess.run(words, input=data, stdout=subprocess.PIPE, check=True).stdout


def volume_use(bench: Bench, workload: Workload) -> int:
    """Also checks a sample of the past versions, after the cleaning."""
    samples = []
    chance = random.Random(2)

    def sample(path: Path) -> None:
        if chance.random() < 0.05:
            digest = hashlib.sha256(path.read_bytes()).digest()
            samples.append((path, bench.status(path.parent)["version"], digest))

    with bench.scratch() as scratch:
        volume = scratch / "volume.dfs"
        (scratch / "base").mkdir()
        with bench.mounted(volume, "--base", scratch / "base", "--history", "all") as mount:
            workload.perform(mount, bench.scaled(EDITS), sample)
            bench.deltafs("clean", mount)
            for path, version, digest in samples:
                past = output_of(bench.program, "cat", path, "--at", str(version))
                check(hashlib.sha256(past).digest() == digest, f"{path} at version {version}")
        return disk_use(volume)


def rcs_use(bench: Bench, workload: Workload) -> tuple[int, int]:
    """The archives alone, and with the working files."""
    with bench.scratch() as scratch:
        workload.perform(scratch, bench.scaled(EDITS),
                         lambda path: run("ci", "-q", "-l", "-t-.", "-m.", path))
        return disk_use(*scratch.glob("*,v")), disk_use(*scratch.iterdir())


def space_table(bench: Bench) -> Table:
    table = Table("Disk use for each file, after 100 edits",
                  ["workload", "DeltaFS", "RCS archive", "with its working file", "target"])
    for workload in WORKLOADS:
        if bench.wants(workload.name):
            ours, archives, both = (use / FILES for use in
                                    (volume_use(bench, workload), *rcs_use(bench, workload)))
            goal = f"at most {size(workload.limit)}" if workload.limit else "below both together"
            met = ours <= workload.limit if workload.limit else ours < both
            table.rows.append([workload.name, size(ours), size(archives), size(both),
                               f"{goal}, {verdict(met)}"])
            print(*table.rows[-1], sep=", ", file=sys.stderr)
    return table


def source_changes(count: int) -> list[tuple[bytes, bytes]]:
    """The earliest changes to C files in this repository, or in DELTAFS_BENCH_GIT."""
    git = ("git", "-C", os.environ.get("DELTAFS_BENCH_GIT", str(ROOT)))
    log = run(*git, "log", "--reverse", "--raw", "--no-abbrev", "--diff-filter=M", "--format=",
              "--", "*.c", "*.h")
    blobs = [line.split()[2:4] for line in log.splitlines() if line.startswith(":")]
    return [(output_of(*git, "cat-file", "blob", old), output_of(*git, "cat-file", "blob", new))
            for old, new in blobs[:count]]


def delta_sizes(bench: Bench, mount: Path, scratch: Path, old: bytes, new: bytes) -> list[int]:
    (scratch / "old").write_bytes(old)
    (mount / "file").write_bytes(old)
    version = str(bench.status(mount)["version"])
    (mount / "file").write_bytes(new)
    ours = output_of(bench.program, "delta", mount / "file", "--from", version)
    check(output_of("xdelta3", "-dc", "-s", scratch / "old", data=ours) == new, "a delta")
    theirs = output_of("xdelta3", "-ec", "-S", "none", "-A", "-s", scratch / "old", data=new)
    return [len(ours), len(theirs)]


def delta_table(bench: Bench) -> Table:
    table = Table("Deltas between successive versions of source files",
                  ["changes", "deltafs delta", "xdelta3 -S none", "ratio", "worst", "target"])
    if not bench.wants("deltas of source files"):
        return table
    with bench.scratch() as scratch:
        (scratch / "base").mkdir()
        with bench.fresh_mount(scratch / "base") as mount:
            sizes = [delta_sizes(bench, mount, scratch, *change)
                     for change in source_changes(bench.scaled(300))]
    ours, theirs = map(sum, zip(*sizes))
    worst = max(each[0] / each[1] for each in sizes)
    table.rows.append([str(len(sizes)), size(ours), size(theirs), f"{ours / theirs:.2f}",
                       f"{worst:.2f}", f"at most 1.25, {verdict(worst <= 1.25)}"])
    return table


def time_reading(bench: Bench, volume: Path, version: int, expected: bytes) -> float:
    """Each time in a new mount, so that no version is in memory already."""
    with bench.mounted(volume) as mount:
        with Stopwatch() as watch:
            content = output_of(bench.program, "cat", mount / "file", "--at", str(version))
    check(content == expected, f"version {version}")
    return watch.seconds


def age_row(bench: Bench, workload: Workload) -> list[str]:
    chance = random.Random(3)
    count = bench.scaled(VERSIONS)
    trials: dict[str, Callable[[], float]] = {}
    with bench.scratch() as scratch:
        volume = scratch / "volume.dfs"
        (scratch / "base").mkdir()
        with bench.mounted(volume, "--base", scratch / "base", "--history", "all") as mount:
            (mount / "file").write_bytes(workload.create(chance))
            for number in range(1, count + 1):
                if number in (1, count - 10):
                    trials[str(number)] = partial(time_reading, bench, volume,
                                                  bench.status(mount)["version"],
                                                  (mount / "file").read_bytes())
                workload.edit(mount / "file", chance)
            bench.deltafs("clean", mount)
        oldest, recent = bench.medians(workload.name, trials).values()
    return [workload.name, seconds(oldest), seconds(recent), f"{oldest / recent:.2f}",
            f"at most 2, {verdict(oldest <= 2 * recent)}"]


def age_table(bench: Bench) -> Table:
    rows = [age_row(bench, each) for each in WORKLOADS if bench.wants(f"reading {each.name}")]
    return Table("Reading one of 1,000 versions",
                 ["workload", "the oldest", "the 990th", "ratio", "target"], list(rows))


def measure(bench: Bench) -> Iterator[Table]:
    yield space_table(bench)
    yield delta_table(bench)
    yield age_table(bench)


SUITE = Suite("history", "the space and speed of past versions, beside RCS and xdelta3", measure)
