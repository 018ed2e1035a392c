"""apply: the directory becomes what the mount showed, or stays as it was."""

import errno
import os
import shutil
import subprocess
import threading

import pytest
from harness import (
    LONG,
    assert_same_tree,
    data_ranges,
    error_of,
    listing,
    require_root,
    require_tools,
    run,
    sh,
    wait_until,
)
from scenes import CHANGES, make_scene


def changed_mount(program, changes=CHANGES):
    base = make_scene(program)
    mount = program.mount(base=base)
    program.sh(f"cd {mount}; {changes}")
    return base, mount


def test_while_mounted(deltafs):
    base, mount = changed_mount(deltafs)
    with open(mount / "x") as unlinked, open(mount / "big", "r+") as kept:
        content = (mount / "x").read_text()
        os.unlink(mount / "x")
        before = listing(mount, ignore=())
        deltafs("apply", mount)
        assert_same_tree(base, mount)
        assert_same_tree(listing(mount, ignore=()), before)
        assert deltafs("diff", mount).stdout == ""
        os.posix_fadvise(unlinked.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert unlinked.read() == content
        kept.write("later")
    assert data_ranges(base / "shrunk") == [(0, 4096)]
    assert len(data_ranges(base / "punched")) == 2
    assert deltafs("diff", mount).stdout == "M big\n"
    deltafs("apply", mount)
    assert (base / "big").read_text().startswith("later")
    assert_same_tree(mount.remount(), base)
    deltafs("fsck", mount)


def test_unmounted_and_as_a_user(user_deltafs):
    base, mount = changed_mount(user_deltafs)
    script = "tar --sort=name --format=posix --pax-option=delete=[ac]time -c . | cksum"
    script += "; getfattr -dm- mode"
    expected = user_deltafs.sh(f"cd {mount}; {script}")
    mount.umount()
    assert user_deltafs.json("apply", mount.volume)["applied"]
    assert user_deltafs.sh(script, cwd=base) == expected
    assert not user_deltafs.json("apply", mount.volume)["applied"]


def test_the_base_folder_follows(deltafs, mount):
    (mount / "hello.txt").write_text("applied")
    assert (mount / ".deltafs/base/hello.txt").read_text() == "hello\n"
    deltafs("apply", mount)
    assert (mount / ".deltafs/base/hello.txt").read_text() == "applied"


def test_hard_link_that_was_never_seen(deltafs):
    base = make_scene(deltafs)
    mount = deltafs.mount(base=base)
    sh("echo more >>link1; rm link1", cwd=mount)
    deltafs("apply", mount)
    assert (base / "far" / "link2").read_text() == "linked\nmore\n"


def test_every_name_of_a_linked_file_is_known_afterwards(deltafs, mount, base):
    sh("echo one >first; ln first second; ln first third", cwd=mount)
    deltafs("apply", mount)
    sh("echo two >>third", cwd=mount)
    assert deltafs("diff", mount).stdout == "M first\nM second\nM third\n"
    with open(mount / "third") as kept:
        sh("rm first second", cwd=mount)
        deltafs("apply", mount)
        os.posix_fadvise(kept.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert kept.read() == "one\ntwo\n"


def test_an_open_unlinked_file_keeps_its_number_to_itself(deltafs, mount, base, work):
    """A link from outside stands for a new file that the host gives the freed st_ino."""
    with open(mount / "hello.txt") as unlinked:
        os.unlink(mount / "hello.txt")
        os.link(base / "hello.txt", work / "outside")
        deltafs("apply", mount)
        (work / "outside").write_text("another\n")
        (work / "outside").rename(base / "newcomer")
        assert (mount / "newcomer").read_text() == "another\n"
        assert unlinked.read() == "hello\n"


def test_owners_devices_and_capabilities(deltafs, mount, base):
    require_root()
    sh("chown 7:8 hello.txt; chown -h 9 soft; mknod zero c 1 5; echo >>big.bin", cwd=mount)
    sh("chmod 6755 hello.txt; setcap cap_net_raw+ep big.bin; setfacl -dm u:5:r dir", cwd=mount)
    expected = listing(mount)
    deltafs("apply", mount)
    assert_same_tree(base, expected)


@pytest.mark.parametrize(
    ("ours", "theirs", "path"),
    [
        ("echo ours >>left", "echo theirs >>left", "left"),
        ("echo ours >left", "rm left", "left"),
        ("rm left", "echo theirs >>left", "left"),
        ("mv left new", "chmod 600 left", "left"),
        ("echo ours >new", "echo theirs >new", "new"),
        ("rm -r gone", "echo theirs >gone/sub/new", "gone/sub/new"),
        ("echo ours >a/new", "mv a ../outside; ln -s ../outside a", "a"),
        ("echo ours >>a/deep/2", "mv a ../outside; ln -s ../outside a", "a/deep/2"),
        ("echo ours >>a/deep/2", "mv a old; mkdir -p a/deep; echo >a/deep/2", "a/deep/2"),
    ],
)
@pytest.mark.parametrize("mounted", [True, False])
def test_conflict_is_listed_and_nothing_is_written(deltafs, work, ours, theirs, path, mounted):
    base = make_scene(deltafs)
    (work / "outside").mkdir()
    mount = deltafs.mount(base=base)
    sh(f"echo fine >>right; {ours}", cwd=mount)
    if not mounted:
        mount.umount()
    sh(f"rmdir ../outside; {theirs}; mkdir -p ../outside", cwd=base)
    before = listing(base), listing(work / "outside")
    message = deltafs.fails("apply", mount.volume)
    assert f"conflict: {path}: " in message
    assert "right" not in message.split("nothing was applied")[0]
    assert (listing(base), listing(work / "outside")) == before


def test_unrelated_change_is_no_conflict(deltafs, mount, base):
    sh("echo ours >dir/ours; rm hello.txt", cwd=mount)
    sh("echo theirs >dir/theirs; echo more >>big.bin; rm hello.txt", cwd=base)
    deltafs("apply", mount)
    assert (base / "dir" / "ours").exists()
    assert (base / "dir" / "theirs").exists()


def test_running_program_is_a_conflict(deltafs, base):
    shutil.copy("/bin/sleep", base)
    mount = deltafs.mount(base=base)
    sh("echo >>sleep", cwd=mount)
    with subprocess.Popen([base / "sleep", "60"]) as running:
        message = deltafs("apply", mount, status=None).stderr
        running.kill()
    assert "sleep: it is a program that is running" in message


def test_asks_before_dropping_snapshots(deltafs, mount, base):
    deltafs("snapshot", mount, "precious")
    (mount / "new").touch()
    assert "precious" in deltafs.fails("apply", mount)
    assert deltafs.on_terminal("apply", mount, typed="n\n")[0] == 1
    assert not (base / "new").exists()
    deltafs("apply", mount, "--yes")
    assert (base / "new").exists()
    assert deltafs.json("snapshot", mount) == []


def test_refuses_a_hashed_base(deltafs, base, work):
    deltafs("publish", base, f"file://{work}/store")
    assert "freeze" in deltafs.fails("apply", deltafs.mount(base=f"file://{work}/store"))


def test_filesystems_below_and_a_full_disk(deltafs, base):
    require_root()
    sh("mount -t tmpfs -o size=1M none empty; echo old >empty/old", cwd=base)
    mount = deltafs.mount(base=base)
    sh("mv empty/old empty/new; echo top >top; head -c 2M /dev/urandom >empty/big", cwd=mount)
    before = listing(base)
    assert "No space left" in deltafs.fails("apply", mount)
    assert_same_tree(base, before)
    sh("rm empty/big; mv hello.txt empty", cwd=mount)
    assert "another filesystem" in deltafs.fails("apply", mount)
    sh("mv empty/hello.txt .", cwd=mount)
    expected = listing(mount)
    deltafs("apply", mount)
    assert_same_tree(base, expected)


def test_mounted_over_its_own_base(deltafs):
    base = make_scene(deltafs)
    mount = deltafs.mount(base=base, directory="base")
    sh(CHANGES, cwd=mount)
    expected = listing(mount)
    deltafs("apply", mount)
    assert_same_tree(mount, expected)
    mount.umount()
    assert_same_tree(base, expected)


def test_into_another_mount(deltafs):
    lower = deltafs.mount(base=make_scene(deltafs))
    upper = deltafs.mount(base=lower)
    sh(CHANGES, cwd=upper)
    expected = listing(upper)
    deltafs("apply", upper)
    assert_same_tree(lower, expected)


def test_readers_never_see_it_half_done(deltafs):
    base = make_scene(deltafs)
    sh("for i in $(seq 300); do echo a$i >a/f$i; echo b$i >b/f$i; done", cwd=base)
    mount = deltafs.mount(base=base)
    sh("mv a tmp; mv b a; mv tmp b", cwd=mount)
    mount.remount()
    wrong = []
    done = threading.Event()

    def read_on():
        while not done.is_set():
            for number in range(1, 301):
                try:
                    with open(mount / f"a/f{number}") as file:
                        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                        wrong.extend({file.read()} - {f"b{number}\n"})
                except OSError as error:
                    wrong.append(error)

    reader = threading.Thread(target=read_on)
    reader.start()
    deltafs("apply", mount, status=None)
    done.set()
    reader.join()
    assert wrong == []
    assert (base / "a" / "f1").read_text() == "b1\n"


class Interrupted:
    """Applies a copy of one volume to a copy of one base, again and again, under strace."""

    def __init__(self, program, changes=CHANGES):
        require_tools("strace")
        self.program = program
        self.base, self.mount = changed_mount(program, changes)
        self.expected = listing(self.mount)
        self.mount.umount()
        program.sh(f"cp -a base pristine; cp {self.mount.volume} pristine.dfs")

    def apply(self, call, nth, action="signal=KILL"):
        """Whether the apply got to its end before the Nth such system call."""
        self.program.sh(f"rm -rf base; cp -a pristine base; cp pristine.dfs {self.mount.volume}")
        options = self.program.env["ASAN_OPTIONS"] + ":detect_leaks=0"  # LSan needs ptrace too
        self.result = run(
            *("strace", "-o/dev/null", f"-etrace={call}", f"-einject={call}:{action}:when={nth}"),
            *(self.program.binary, "apply", self.mount.volume),
            env=self.program.env | {"ASAN_OPTIONS": options},
            status=None,
        )
        return self.result.returncode == 0


@pytest.mark.parametrize(
    "call",
    ["ftruncate", "renameat", "renameat2", "unlinkat", "utimensat", "syncfs"]
    + (["mkdirat", "linkat", "fdatasync"] if LONG else []),
)
def test_killed_at_any_point_a_rerun_finishes(deltafs, call):
    trial = Interrupted(deltafs)
    nth = 1
    while not trial.apply(call, nth):
        assert trial.result.returncode == -9, trial.result.stderr
        if nth % 2:
            assert_same_tree(trial.mount.mount(), trial.expected)
            trial.mount.umount()
        deltafs("apply", trial.mount.volume)
        assert_same_tree(trial.base, trial.expected)
        assert deltafs("diff", trial.mount.volume).stdout == ""
        nth += 1 if LONG or call == "syncfs" else 2 * nth + 1
    assert nth > 1


def test_half_done_it_shows_nothing_and_protects_new_work(deltafs, work):
    trial = Interrupted(deltafs)
    volume = trial.mount.volume
    assert not trial.apply("renameat2", 2, "error=EIO")
    assert "run it again" in trial.result.stderr
    for words in (["diff", volume], ["export", volume, "out"], ["clone", volume, "twin.dfs"]):
        assert "deltafs apply" in deltafs.fails(*words)
    assert "deltafs apply" in deltafs.fails("mount", volume, "mnt", "-o", "ro")
    (trial.base / "right").write_text("new work")
    assert "right: someone has written there" in deltafs.fails("apply", volume)
    (trial.base / "right").rename(work / "rescued")
    assert deltafs.json("apply", volume)["resumed"]
    assert_same_tree(trial.base, trial.expected)


def test_a_mount_fails_reads_until_a_failed_apply_is_finished(deltafs):
    require_tools("strace")
    base, mount = changed_mount(deltafs)
    expected = listing(mount)
    mount.remount()
    words = ["strace", "-fo/dev/null", "-einject=renameat2:error=EIO", f"-p{mount.pid}"]
    with subprocess.Popen(words, stderr=subprocess.PIPE) as tracer:
        wait_until(lambda: b"attached" in tracer.stderr.readline())
        result = deltafs("apply", mount, status=None)
        tracer.terminate()
    assert "run it again" in result.stderr
    assert error_of((mount / "left").read_text) == errno.EIO
    assert error_of((mount / "another").touch) == errno.EIO
    deltafs("apply", mount)
    assert_same_tree(mount, expected)
    assert_same_tree(base, expected)


@pytest.mark.parametrize("edit", ["echo mine >>big", "echo mine >new; mv new big"])
@pytest.mark.parametrize("point", [("ftruncate", 1), ("syncfs", 2)], ids=["before", "after"])
def test_a_file_edited_since_the_kill_is_not_patched(deltafs, edit, point):
    trial = Interrupted(deltafs, "echo patched >>big; echo patched >>source")
    assert not trial.apply(*point)
    untouched = "source" if point[0] == "ftruncate" and begun(trial.base, "big") else "big"
    sh(edit.replace("big", untouched), cwd=trial.base)
    mine = (trial.base / untouched).read_text()
    assert f"{untouched}: someone has changed it" in deltafs.fails("apply", trial.mount.volume)
    assert (trial.base / untouched).read_text() == mine


@pytest.mark.parametrize("change", ["rm link1", "mv left link1"])
def test_a_link_replaced_since_the_kill_is_not_removed(deltafs, change):
    trial = Interrupted(deltafs, f"echo patched >>big; {change}")
    assert not trial.apply("ftruncate", 1)
    sh("echo mine >new; mv new link1", cwd=trial.base)
    assert "link1: someone has written there" in deltafs.fails("apply", trial.mount.volume)
    assert (trial.base / "link1").read_text() == "mine\n"


def begun(base, name):
    return list(base.glob(f".deltafs-apply-*/*.{(base / name).stat().st_ino}"))


def test_a_missing_stage_is_waited_for_or_abandoned(deltafs):
    trial = Interrupted(deltafs)
    volume = trial.mount.volume
    assert not trial.apply("syncfs", 3)
    deltafs.sh(f"mv base disk; mkdir base; cp {volume} twin.dfs")
    assert "--abandon" in deltafs.fails("mount", volume, "mnt")
    deltafs.sh("rmdir base; mv disk base")
    deltafs("apply", volume)
    assert_same_tree(trial.base, trial.expected)
    deltafs.fails("apply", volume, "--abandon")
    deltafs.fails("apply", "twin.dfs")
    deltafs("apply", "twin.dfs", "--abandon")
    assert (deltafs.mount(volume="twin.dfs") / "again" / "new").read_text() == "new\n"
