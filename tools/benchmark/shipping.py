"""Bytes on a client's link, both ways: a freeze through a surrogate beside the ordinary one.

The client reaches Ceph through a counting relay, and its surrogate through two tee commands. The
surrogate reaches Ceph directly. Nothing is taken from deltafs's own report but its counts.
"""

import contextlib
import json
import random
import shlex
import subprocess
import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from .frame import ROOT, Bench, Suite, check, run, sh
from .results import Table, size, verdict

HEADERS = Path("/usr/include/linux")
LIBRARY = Path("/usr/lib/python3.11")
MAKEFILE = """program: $(patsubst %.c,%.o,$(wildcard unit*.c))
\t$(CC) -shared -o $@ $^
%.o: %.c
\t$(CC) -g -fPIC -c $<
"""


@dataclass
class Workload:
    name: str
    command: str
    edit: str = "true"  # unrecorded, beforehand
    repeatable: bool = True


WORKLOADS = [
    Workload("`cc -c`, after an edit", "cc -g -c unit0.c", "echo 'int added;' >> unit0.c"),
    Workload("`bison`", "bison -d grammar.y"),
    Workload("`make` of 40 files, after an edit", "make -j2", "echo 'int added;' >> unit0.c"),
    Workload("`ar`, with timestamps", "ar rcU library.a objects/unit0.o objects/unit1.o"),
    Workload("`tar x` of the kernel's headers", "tar xf linux.tar"),
    Workload("`tar x` of Python's library", "tar xf python.tar"),
    Workload("random output", "dd if=/dev/urandom of=random bs=1M count=1", repeatable=False),
]


def write_unit(path: Path, chance: random.Random) -> None:
    functions = (
        f"int {path.stem}_{number}(int a, int b) {{ int sum = {chance.getrandbits(20)};\n"
        f"    while (a--) sum = sum * {chance.getrandbits(12)} + b; return sum; }}\n"
        for number in range(700)
    )
    path.write_text("".join(functions))


def write_grammar(path: Path) -> None:
    names = [f"WORD{number}" for number in range(400)]
    rules = "\n| ".join(f"{name} '(' list ')' {{ $$ = $3 + {n}; }}" for n, name in enumerate(names))
    path.write_text(f"%token {' '.join(names)}\n%%\nlist: %empty | list item;\nitem: {rules};\n")


def make_project(root: Path) -> None:
    chance = random.Random(1)
    (root / "objects").mkdir(parents=True)
    for number in range(40):
        write_unit(root / f"unit{number}.c", chance)
    write_grammar(root / "grammar.y")
    (root / "Makefile").write_text(MAKEFILE)
    run("cc", "-g", "-c", "../unit0.c", "../unit1.c", cwd=root / "objects")
    run("tar", "-cf", root / "linux.tar", "-C", HEADERS.parent, HEADERS.name)
    run("tar", "-cf", root / "python.tar", "--exclude=__pycache__", "--exclude=config-*", "-C",
        LIBRARY.parent, LIBRARY.name)
    # So that the metadata tree has the depth of a real project's.
    (root / "vendor").mkdir()
    for number in range(3000):
        (root / "vendor" / f"file{number}").write_text(f"{number}\n")


@contextlib.contextmanager
def server(*command: str | Path) -> Iterator[tuple[IO[str], IO[str]]]:
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
                          text=True) as process:
        assert process.stdin and process.stdout
        try:
            yield process.stdin, process.stdout
        finally:
            process.terminate()


@dataclass
class Site:
    """`client` is behind the relay and `near` is not."""

    client: Bench
    near: Bench
    project: Path
    relay: tuple[IO[str], IO[str]]

    def relayed_bytes(self) -> int:
        """Since the last call."""
        print("counts", file=self.relay[0], flush=True)
        counts = json.loads(self.relay[1].readline())
        return int(counts["bytes_up"] + counts["bytes_down"])

    def surrogate(self, workload: Workload, taps: Path) -> str:
        words = ["env", f"AWS_ENDPOINT_URL={self.near.env['AWS_ENDPOINT_URL']}",
                 str(self.near.program), "surrogate", "--allow", workload.command.split()[0]]
        up, down = (shlex.quote(str(taps / name)) for name in ("up", "down"))
        return f"tee {up} | {shlex.join(words)} | tee {down}"


def files_of(tree: Path) -> dict[str, int]:
    """Each regular file's size, by its path and change time."""
    lines = run("find", ".", "-type", "f", "-printf", "%s %C@ %p\n", cwd=tree).splitlines()
    return {line.partition(" ")[2]: int(line.partition(" ")[0]) for line in lines}


def describe(tree: Path) -> str:
    """It reads every file but the bulk that no workload touches."""
    return sh("find . -printf '%p %i %U %m %T@\\n' | sort; "
              "find . -path ./vendor -prune -o -type f -exec sha256sum {} + | sort", cwd=tree)


def freeze_bytes(site: Site, workload: Workload, shipped: bool) -> tuple[int, int, str]:
    """The size of the outputs, the bytes on the link, and how the operation went."""
    store = f"s3://test/{uuid.uuid4().hex}"
    client, fate = site.client, ""
    site.near.deltafs("publish", site.project, store)
    with client.scratch() as taps, client.fresh_mount(store) as mount:
        sh(workload.edit, cwd=mount)
        before = files_of(mount)
        client.deltafs("record", "--", *workload.command.split(), cwd=mount)
        outputs = sum(length for file, length in files_of(mount).items() if file not in before)
        view = describe(mount)
        options = ["--surrogate", site.surrogate(workload, taps)] if shipped else []
        site.relayed_bytes()
        result = json.loads(client.deltafs("freeze", mount, "--json", *options))
        moved = site.relayed_bytes() + sum(tap.stat().st_size for tap in taps.iterdir())
        if shipped:
            report = result["shipping"]
            check(not report["fallback"], f"{workload.name}: {report}")
            fate = next(key for key in ("replayed", "repaired", "by_value") if report[key])
        with site.near.fresh_mount(result["base"]) as fresh:
            check(describe(fresh) == view, f"the base that {workload.name} published")
    return outputs, moved, fate.replace("_", " ")


def row(site: Site, workload: Workload) -> list[str]:
    _, ordinary, _ = freeze_bytes(site, workload, False)
    outputs, shipped, fate = freeze_bytes(site, workload, True)
    target = 400 if outputs >= 10e6 else 12 if outputs >= 100e3 else 0
    goal = f"{target}, {verdict(outputs >= target * shipped)}"
    return [workload.name, fate, size(outputs), size(ordinary), size(shipped),
            f"{outputs / shipped:.0f}", goal if target and workload.repeatable else ""]


def measure(bench: Bench) -> Iterator[Table]:
    table = Table("Bytes on the client's link", ["command", "went", "outputs", "ordinary freeze",
                                                 "with a surrogate", "outputs / link", "target"])
    with server(ROOT / "tools/ceph-s3") as (_, ceph), bench.scratch() as project:
        env = dict(word.split("=", 1) for word in ceph.readline().split()[1:])
        port = env["AWS_ENDPOINT_URL"].rpartition(":")[2]
        make_project(project)
        with server(ROOT / "tools/slow-link", port) as relay:
            relayed = env | {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{int(relay[1].readline())}"}
            site = Site(replace(bench, env=relayed), replace(bench, env=env), project, relay)
            for workload in filter(lambda each: bench.wants(each.name), WORKLOADS):
                table.rows.append(row(site, workload))
                print(*table.rows[-1], sep=", ", file=sys.stderr)
    yield table


SUITE = Suite("shipping", "bytes on the link for a freeze with and without a surrogate", measure)
