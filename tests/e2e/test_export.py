"""export, and publishing what it wrote. tests/unit/test_archive.c covers the formats."""

import os

import pytest
from harness import assert_same_tree, data_ranges, listing, sh


def without_socket(root):
    return {name: facts for name, facts in listing(root).items() if name != "socket"}


def test_base_to_directory(deltafs, base, work):
    deltafs("publish", base, f"file://{work}/store")
    assert deltafs.json("export", f"file://{work}/store", "out/")["complete"]
    assert_same_tree(work / "out", base)
    assert data_ranges(work / "out" / "sparse") == data_ranges(base / "sparse")
    assert "not empty" in deltafs.fails("export", f"file://{work}/store", "out")


def test_volume_mounted_or_not(deltafs, mount, base, work):
    sh("mv dir moved; echo more >>hello.txt", cwd=mount)
    expected = listing(mount)
    deltafs("export", mount, "mounted")
    assert "inside" in deltafs.fails("export", mount, mount / "out")
    assert "inside" in deltafs.fails("export", mount, base / "dir" / "out")
    mount.umount()
    deltafs("export", mount.volume, "unmounted")
    deltafs("export", mount.volume, "old", "--at", "base")
    assert_same_tree(work / "mounted", expected)
    assert_same_tree(work / "unmounted", expected)
    assert_same_tree(work / "old", base)


@pytest.mark.parametrize(
    "script",
    [
        "deltafs export mnt1 a.tar.zst; deltafs publish a.tar.zst $STORE",
        "deltafs export mnt1 - | gzip | deltafs publish - $STORE",
    ],
)
def test_through_tar_and_back(deltafs, mount, work, script):
    deltafs.sh(script, env={"STORE": f"file://{work}/store"})
    assert_same_tree(deltafs.mount(base=f"file://{work}/store"), without_socket(mount))


def test_a_user_publishes_owners_and_is_told_what_export_leaves_out(deltafs, user_deltafs, base):
    home = user_deltafs.work
    sh("chmod 4755 big.bin; chmod 0 dir", cwd=base)
    deltafs("export", base, home / "a.tar")
    user_deltafs("publish", "a.tar", f"file://{home}/store")
    deltafs("export", f"file://{home}/store", "by-root")
    assert_same_tree(deltafs.work / "by-root", without_socket(base))
    message = user_deltafs("export", f"file://{home}/store", "out").stderr
    assert "owner" in message
    assert "left out: 1" in message
    assert os.stat(home / "out" / "big.bin").st_mode == 0o100755
    assert os.stat(home / "out" / "hard").st_nlink == 2


def test_a_failure_leaves_no_archive(user_deltafs, base):
    (base / "dir" / "a.txt").chmod(0o600)
    assert "Permission denied" in user_deltafs.fails("export", base, "a.tar")
    assert os.listdir(user_deltafs.work) == ["bin"]


def test_bad_input(deltafs, base):
    assert "missing" in deltafs.fails("export", "missing", "out")
    assert "inside" in deltafs.fails("export", base, base / "out")
    assert deltafs.on_terminal("export", base, "-")[0] == 2
