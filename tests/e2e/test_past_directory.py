""".deltafs/ shows the base, the snapshots and the past versions."""

import errno
import os

from harness import MIB, assert_same_tree, error_of, listing, random_bytes, run, sh


def test_it_shows_the_base_and_is_not_listed(mount, base):
    sh("echo changed > hello.txt; rm -r dir", cwd=mount)
    assert ".deltafs" not in os.listdir(mount)
    assert sorted(os.listdir(mount / ".deltafs")) == ["at", "base", "snapshots"]
    assert_same_tree(mount / ".deltafs/base", base)
    differences = run("diff", ".deltafs/base/hello.txt", "hello.txt", cwd=mount, status=1)
    assert "> changed" in differences.stdout
    sh("cp -a .deltafs/base/dir .", cwd=mount)
    assert_same_tree(mount / "dir/sub", base / "dir/sub")


def test_it_is_read_only(mount):
    past = mount / ".deltafs/base"
    for change in (
        lambda: (past / "new").touch(),
        lambda: (past / "hello.txt").write_text("x"),
        lambda: (past / "hello.txt").unlink(),
        lambda: (past / "hello.txt").chmod(0),
        lambda: (past / "hello.txt").rename(mount / "taken"),
        lambda: (mount / "hello.txt").rename(past / "put"),
        lambda: (mount / ".deltafs").rename(mount / "moved"),
        lambda: (mount / "empty").rename(mount / ".deltafs"),
        lambda: (mount / ".deltafs").rmdir(),
    ):
        assert error_of(change) == errno.EROFS
    assert error_of(os.link, past / "hello.txt", mount / "link") == errno.EXDEV
    assert mount.status()["changed_inodes"] == 0


def test_names_follow_what_they_mean_now(deltafs, work, mount):
    snapshots = mount / ".deltafs/snapshots"
    for text in ("first", "second"):
        assert os.listdir(snapshots) == []
        assert not (snapshots / "name").exists()
        (mount / "hello.txt").write_text(text)
        then, version = listing(mount), mount.status()["version"]
        deltafs("snapshot", mount, "name")
        (mount / "hello.txt").unlink()
        assert os.listdir(snapshots) == ["name"]
        for path in (f"at/{version}", "at/-1", "at/name", "snapshots/name"):
            assert listing(mount / ".deltafs" / path) == then
        deltafs("snapshot", mount, "name", "--delete")
    assert not (mount / ".deltafs/at/99999").exists()
    assert (mount / ".deltafs/base/hello.txt").exists()
    deltafs("freeze", mount, "--to", f"file://{work}/store")
    assert not (mount / ".deltafs/base/hello.txt").exists()


def test_having_been_read_keeps_nothing_alive(deltafs, mount):
    (mount / "file").write_bytes(random_bytes(16 * MIB))
    past = mount / f".deltafs/at/{mount.status()['version']}/file"
    (mount / "file").unlink()
    assert past.read_bytes() == random_bytes(16 * MIB)
    deltafs("config", mount, "--history", "off")
    assert deltafs.json("clean", mount)["disk_bytes"] < 4 * MIB
    assert not past.exists()


def test_a_real_entry_of_that_name_is_not_hidden(deltafs, base):
    (base / ".deltafs").write_text("the base's own")
    assert_same_tree(deltafs.mount(base=base), base)
