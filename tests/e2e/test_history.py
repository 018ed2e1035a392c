"""log, cat, revert, snapshot and forget, and the ways to name a version."""

import os
import time
from datetime import datetime, timedelta, timezone

import pytest
from harness import MIB, assert_same_tree, listing, random_bytes, sh
from scenes import CHANGES, make_scene


def kinds(deltafs, path):
    return [event["kind"] for event in reversed(deltafs.json("log", path))]


def cat(deltafs, path, version, **options):
    return deltafs("cat", path, "--at", version, **options).stdout


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def test_each_change_is_a_version(deltafs, mount):
    path = mount / "hello.txt"
    append(path, "more\n")
    os.truncate(path, 2)
    path.chmod(0o600)
    os.setxattr(path, "user.a", b"b")
    (mount / "elsewhere").touch()
    path.unlink()
    assert kinds(deltafs, path) == ["write", "truncate", "setattr", "xattr", "unlink"]
    events = deltafs.json("log", path)
    assert events == sorted(events, key=lambda event: (event["time"], event["version"]))[::-1]
    assert [cat(deltafs, path, event["version"]) for event in events[-2:]] == [
        "he",
        "hello\nmore\n",
    ]
    assert [cat(deltafs, path, back) for back in ("-1", "-5", "base")] == ["he", *["hello\n"] * 2]
    assert "does not exist at that version" in deltafs.fails("cat", path, "--at=now")
    assert "does not exist" in deltafs.fails("log", mount / "never")
    assert deltafs.json("log", mount / "big.bin") == []


def test_history_goes_on_through_an_editors_save(deltafs, mount):
    path = mount / "hello.txt"
    for text in ("one", "two", "three"):
        (mount / "hello.txt.tmp").write_text(text)
        (mount / "hello.txt.tmp").rename(path)
    assert [cat(deltafs, path, f"-{back}") for back in range(4)] == [
        "three",
        "two",
        "one",
        "hello\n",
    ]


def test_log_groups_bursts(deltafs, mount):
    with open(mount / "dir" / "new", "wb", buffering=0) as file:
        for _ in range(50):
            file.write(b"x" * 1024)
    (mount / "dir" / "sub" / "b.txt").unlink()
    grouped = deltafs("log", mount / "dir").stdout.splitlines()
    assert len(grouped) == 2
    assert grouped[0].split()[3:] == ["unlink", "dir/sub/b.txt"]
    assert grouped[1].split()[3:] == "create dir/new 50.0 KiB in 51 steps".split()
    assert len(cat(deltafs, mount / "dir" / "new", grouped[1].split()[0])) == 50 * 1024
    assert len(deltafs("log", mount / "dir", "--all").stdout.splitlines()) == 52
    assert len(deltafs.json("log", mount, "--limit", "3")) == 3
    mount.umount()
    assert len(deltafs.json("log", mount.volume)) == 52


def test_log_names_files_that_came_and_went(deltafs, mount):
    sh("mkdir new; touch new/a new/b; rm -r new", cwd=mount)
    assert {event["path"] for event in deltafs.json("log", mount)} == {"new", "new/a", "new/b"}


def test_times(deltafs, mount):
    path = mount / "hello.txt"
    path.write_text("earlier")
    then = datetime.now(timezone.utc)
    time.sleep(1.1)
    path.write_text("later")
    zone = {"TZ": "XYZ-5:30"}
    local = then + timedelta(hours=5, minutes=30)
    for text in (then.isoformat(), f"{then:%Y-%m-%dT%H:%M:%SZ}", f"{local:%Y-%m-%d %H:%M:%S}"):
        assert cat(deltafs, path, text, env=zone) == "earlier"
    assert cat(deltafs, path, "0s ago") == "later"
    shown = deltafs("log", path, env=zone).stdout.splitlines()[1].split()
    assert cat(deltafs, path, " ".join(shown[1:3]), env=zone) == "earlier"
    assert "ambiguous" in deltafs.fails("cat", path, "--at", "01/02/2026")
    assert "newest is" in deltafs.fails("cat", path, "--at", "999")


@pytest.mark.parametrize("hashed", [False, True])
def test_revert_the_whole_tree_and_undo_that(deltafs, work, hashed):
    base = make_scene(deltafs)
    if hashed:
        base = deltafs("publish", base, f"file://{work}/store").stdout.strip()
    mount = deltafs.mount(base=base)
    (mount / "early").write_text("early")
    before = listing(mount)
    version = mount.status()["version"]
    sh(CHANGES, cwd=mount)
    after = listing(mount)
    deltafs("revert", mount, "--at", version)
    assert_same_tree(mount, before)
    deltafs("revert", mount, "--at", "-1")
    assert_same_tree(mount, after)
    deltafs("discard", mount)
    deltafs("revert", mount, "--at", "-1")
    assert_same_tree(mount.remount(), after)
    assert_same_tree(mount / f".deltafs/at/{version}", before)
    mount.umount()
    assert_same_tree(mount.mount("--at", version), before)
    mount.umount()
    deltafs("clone", mount.volume, "branch.dfs", "--at", version)
    assert_same_tree(deltafs.mount(volume="branch.dfs"), before)


def test_revert_a_path_copies_no_data(deltafs, mount):
    data = random_bytes(8 * MIB)
    (mount / "dir" / "sub" / "data").write_bytes(data)
    deltafs("snapshot", mount, "full")
    sh("rm -r dir; echo kept >hello.txt; sync hello.txt", cwd=mount)
    used = mount.status()["disk_bytes"]
    deltafs("revert", mount / "dir" / "sub" / "data", "--at", "full")
    assert (mount / "dir" / "sub" / "data").read_bytes() == data
    assert mount.status()["disk_bytes"] < used + MIB
    assert os.listdir(mount / "dir" / "sub") == ["data"]
    deltafs("revert", mount / "dir", "--at", "full")
    assert sorted(os.listdir(mount / "dir")) == ["a.txt", "sub"]
    assert (mount / "hello.txt").read_text() == "kept\n"
    assert "neither" in deltafs.fails("revert", mount / "never", "--at", "full")
    deltafs.fails("revert", mount / "dir", status=2)


def test_snapshots_outlive_history_cleaning_and_freezing(deltafs, base, work):
    deltafs("publish", base, f"file://{work}/store")
    mount = deltafs.mount(base=f"file://{work}/store")
    path = mount / "hello.txt"
    path.write_text("first")
    version = deltafs.json("snapshot", mount, "a name")["version"]
    path.write_text("second")
    second = mount.status()["version"]
    path.write_text("third")
    deltafs("freeze", mount)
    deltafs("clean", mount)
    assert cat(deltafs, path, second) == "second"
    mount.remount("--history", "off")
    path.write_text("fourth")
    deltafs("clean", mount)
    assert "oldest" in deltafs.fails("cat", path, "--at", second)
    assert cat(deltafs, path, "a name") == "first"
    assert (mount / ".deltafs/snapshots/a name/hello.txt").read_text() == "first"
    assert [(s["name"], s["version"]) for s in deltafs.json("snapshot", mount)] == [
        ("a name", version)
    ]
    deltafs("snapshot", mount, "a name", "--delete")
    assert deltafs("snapshot", mount).stdout == ""


def test_snapshot_names(deltafs, mount):
    deltafs("snapshot", mount, "2026-01-01-release")
    for name in ("2026-01-01-release", "base", "12", "yesterday", "a/b", ".."):
        assert name in deltafs.fails("snapshot", mount, name)
    assert "missing" in deltafs.fails("snapshot", mount, "missing", "--delete")
    deltafs.fails("snapshot", mount, "--delete", status=2)


def test_forget_erases_every_version(deltafs, base, work):
    published = deltafs("publish", base, f"file://{work}/store").stdout.strip()
    mount = deltafs.mount(base=published)
    path = mount / "hello.txt"
    secrets = [random_bytes(64, seed) for seed in range(3)]
    path.write_bytes(secrets[0])
    deltafs("snapshot", mount, "kept")
    (mount / "tmp").write_bytes(secrets[1])
    (mount / "tmp").rename(path)
    (mount / "other").write_text("other")
    path.write_bytes(secrets[2])
    sh(f"sync {path}")
    assert all(secret in mount.volume.read_bytes() for secret in secrets)
    assert deltafs.on_terminal("forget", path, typed="n\n")[0] == 1
    assert published in deltafs("forget", path).stdout
    assert not path.exists()
    assert not any(secret in mount.volume.read_bytes() for secret in secrets)
    assert cat(deltafs, path, "kept") == "hello\n"  # the base's
    assert (mount.remount() / "other").read_text() == "other"
    deltafs("fsck", mount)
