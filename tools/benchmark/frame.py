"""What every suite uses: running commands, mounting, timing and taking turns."""

import contextlib
import json
import os
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .results import OURS, Comparison, Table, seconds

ROOT = Path(__file__).resolve().parents[2]
COMMAND_SECONDS = 3600

Word = str | Path


class BenchError(Exception):
    """A command failed, or a workload gave a wrong result."""


def check(condition: object, what: str) -> None:
    if not condition:
        raise BenchError(f"wrong result: {what}")


def run(*words: Word, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    """Returns the command's output. `env` adds to the environment."""
    result = subprocess.run(
        words,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="surrogateescape",
        timeout=COMMAND_SECONDS,
        check=False,
    )
    if result.returncode:
        raise BenchError(f"{' '.join(map(str, words))} failed:\n{result.stderr}")
    return result.stdout


def sh(script: str, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    return run("bash", "-euo", "pipefail", "-c", script, cwd=cwd, env=env)


class Stopwatch:
    """`with Stopwatch() as watch: ...`, then watch.seconds."""

    seconds = 0.0

    def __enter__(self) -> "Stopwatch":
        self.seconds = -time.perf_counter()
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds += time.perf_counter()


@dataclass
class Bench:
    program: Path
    work: Path  # removed afterwards
    cache: Path  # for inputs that are slow to make; kept between runs
    rounds: int
    quick: bool  # a tenth of the sizes, to try a suite out
    only: re.Pattern[str]
    env: dict[str, str] = field(default_factory=dict)  # added for deltafs: a store's settings

    def scaled(self, amount: int) -> int:
        return max(amount // 10, 1) if self.quick else amount

    def wants(self, workload: str) -> bool:
        return bool(self.only.search(workload))

    def deltafs(self, *words: Word, cwd: Path | None = None) -> str:
        return run(self.program, *words, cwd=cwd, env=self.env)

    def status(self, target: Path) -> dict[str, Any]:
        return dict(json.loads(self.deltafs("status", target, "--json")))

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        directory = Path(tempfile.mkdtemp(dir=self.work))
        try:
            yield directory
        finally:
            shutil.rmtree(directory)

    @contextlib.contextmanager
    def mounted(self, volume: Path, *options: Word) -> Iterator[Path]:
        """Mounts a volume on a directory beside it."""
        directory = volume.with_suffix(".mnt")
        self.deltafs("mount", volume, directory, *options)
        try:
            yield directory
        except BaseException:
            run("fusermount3", "-uz", directory)
            raise
        self.deltafs("umount", directory)

    @contextlib.contextmanager
    def fresh_mount(self, base: Word, *options: Word) -> Iterator[Path]:
        with self.scratch() as directory:
            with self.mounted(directory / "volume.dfs", "--base", base, *options) as mount:
                yield mount

    def medians(self, what: str, trials: Mapping[str, Callable[[], float]]) -> dict[str, float]:
        """Runs the trials in turn, with another one first in each round. Each returns seconds."""
        names = list(trials)
        times: dict[str, list[float]] = {name: [] for name in names}
        for turn in range(self.rounds):
            for name in names[turn % len(names):] + names[:turn % len(names)]:
                times[name].append(trials[name]())
        for name in names:
            print(f"{what}: {name}: {', '.join(map(seconds, times[name]))}", file=sys.stderr)
        return {name: statistics.median(times[name]) for name in names}

    def compare(
        self,
        workload: str,
        trials: Mapping[str, Callable[[], float]],
        target: float | None,
        peers: Sequence[str] = (),
    ) -> Comparison:
        """One trial is named OURS. The peers are all the others, unless they are given."""
        others = list(peers) or [name for name in trials if name != OURS]
        return Comparison(workload, self.medians(workload, trials), others, target)


@dataclass
class Suite:
    name: str
    summary: str
    run: Callable[[Bench], Iterable[Table]]
