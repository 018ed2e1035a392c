"""What overlay filesystems are known to get wrong."""

import errno
import os

import pytest
from harness import MIB, data_ranges, error_of, listing, random_bytes, run, wait_until


@pytest.fixture(params=["directory", "store"])
def overlay(request, deltafs, work, base):
    """A mount over each kind of base, with history off."""
    if request.param == "store":
        base = deltafs("publish", base, f"file://{work}/store").stdout.strip()
    return deltafs.mount("--history", "off", base=base)


def freeze(deltafs, mount):
    deltafs("freeze", mount, "--to", f"file://{deltafs.work}/store")


def test_renaming_a_base_directory_is_one_small_event(overlay):
    before = listing(overlay / "dir", ignore=())
    version = overlay.status()["version"]
    os.rename(overlay / "dir", overlay / "empty" / "moved")
    status = overlay.status()
    assert (status["version"], status["live_bytes"]) == (version + 1, 0)
    assert listing(overlay.remount() / "empty" / "moved", ignore=()) == before
    assert not (overlay / "dir").exists()


def test_hard_links_in_the_base_are_one_inode(overlay):
    assert (overlay / "hard").stat().st_nlink == 2
    (overlay / "hard").write_text("through one name")
    assert (overlay.remount() / "dir/a.txt").read_text() == "through one name"
    (overlay / "hard").unlink()
    assert (overlay.remount() / "dir/a.txt").stat().st_nlink == 1
    assert (overlay / "dir/a.txt").read_text() == "through one name"


def test_inode_numbers_stay(deltafs, overlay):
    (overlay / "new").touch()
    numbers = [(overlay / name).stat().st_ino for name in ("hello.txt", "new")]
    for name in ("hello.txt", "new"):
        (overlay / name).write_text("changed")
        os.link(overlay / name, overlay / f"{name}.link")
        os.rename(overlay / name, overlay / "dir" / name)
    for step in (overlay.remount, lambda: freeze(deltafs, overlay), overlay.remount):
        step()
        assert [(overlay / "dir" / name).stat().st_ino for name in ("hello.txt", "new")] == numbers


def test_a_directory_made_again_stays_empty(deltafs, overlay):
    run("rm", "-r", overlay / "dir")
    (overlay / "dir").mkdir()
    for step in (overlay.remount, lambda: freeze(deltafs, overlay), overlay.remount):
        step()
        assert os.listdir(overlay / "dir") == []
        assert not (overlay / "dir/sub").exists()


def test_descriptors_outlive_their_names(deltafs, overlay):
    (overlay / "new").write_text("new")
    with (overlay / "hello.txt").open("r+") as unlinked, (overlay / "new").open("r+") as replaced:
        (overlay / "hello.txt").unlink()
        os.rename(overlay / "hard", overlay / "new")
        freeze(deltafs, overlay)
        deltafs("clean", overlay)
        for file, expected in ((unlinked, b"Xello\n"), (replaced, b"Xew")):
            os.pwrite(file.fileno(), b"X", 0)
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(file.fileno(), 100, 0) == expected
            assert os.fstat(file.fileno()).st_nlink == 0


@pytest.mark.parametrize("crash", [False, True])
def test_an_unlinked_file_gives_its_space_back(deltafs, base, crash):
    mount = deltafs.mount("--history", "off", base=base)
    fd = os.open(mount / "big", os.O_RDWR | os.O_CREAT)
    os.write(fd, random_bytes(16 * MIB))
    os.unlink(mount / "big")
    os.fsync(fd)
    assert deltafs.json("clean", mount)["disk_bytes"] > 16 * MIB
    if crash:
        mount.kill()
        mount.mount()
    os.closerange(fd, fd + 1)
    wait_until(lambda: deltafs.json("clean", mount)["disk_bytes"] < 4 * MIB)


def test_holes_stay_holes(deltafs, work, overlay):
    with (overlay / "sparse").open("r+b") as file:
        file.write(b"y" * 4096)
    freeze(deltafs, overlay)
    deltafs("export", overlay.remount(), work / "exported")
    for path in (overlay / "sparse", work / "exported/sparse"):
        assert data_ranges(path) == [(0, 4096), (4 * MIB, 4 * MIB + 4096)]
        assert path.stat().st_blocks == 16


def test_a_base_that_changes_under_a_changed_file_is_an_error(deltafs, base, mount):
    with (mount / "big.bin").open("r+b") as file:
        file.write(b"ours")
    mount.umount()
    (base / "big.bin").write_bytes(random_bytes(MIB + 123, seed=1))
    mount.mount()
    assert error_of((mount / "big.bin").read_bytes) in (errno.EIO, errno.ESTALE)
    assert "big.bin" in deltafs("export", mount, "-", status=1).stderr
    assert (mount / "hello.txt").read_text() == "hello\n"


def test_a_mount_can_cover_its_own_base(deltafs, base):
    before = listing(base)
    mount = deltafs.mount(base=base, directory=base)
    assert listing(mount) == before
    (mount / "hello.txt").unlink()
    mount.umount()
    assert listing(base) == before


@pytest.mark.parametrize(("volume", "directory"), [("base/v.dfs", "mnt"), ("v.dfs", "base/a/mnt")])
def test_a_place_inside_the_base_is_refused(deltafs, work, base, volume, directory):
    before = listing(work, ignore=("mtime",))
    assert "is inside the base" in deltafs.fails("mount", volume, directory, "--base", base)
    assert listing(work, ignore=("mtime",)) == before


def test_mounting_again_right_after_a_plain_unmount(mount):
    for number in range(5):
        data = random_bytes(8 * MIB, number)
        (mount / "file").write_bytes(data)
        run("fusermount3", "-u", mount)
        assert (mount.mount() / "file").read_bytes() == data
