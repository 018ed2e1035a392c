"""A mount is a whole POSIX filesystem, and stays the same through a remount."""

import ctypes
import errno
import fcntl
import mmap
import os
import shutil
import stat
import struct
import threading

import pytest
from harness import (
    GIB,
    KIB,
    MIB,
    OTHER_USER,
    USER,
    assert_same_tree,
    data_ranges,
    error_of,
    listing,
    random_bytes,
    require_root,
    require_tools,
    run,
    sh,
)

AT_FDCWD = -100
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2

EVERY_CHANGE = r"""
    mkdir -p new/deep; echo text > new/file; ln new/file new/link; ln -s ../nowhere new/dangling
    mkfifo new/fifo; mknod new/block b 259 70000; chown 1234:5678 new/file; chmod 4751 new/file
    echo more >> hard; mv dir/sub new/deep/; rm soft; rmdir empty; truncate -s 1000 big.bin
    printf x | dd of=sparse bs=1 seek=100 conv=notrunc; mv hello.txt $'new/\xfe\t'
    setfattr -n user.empty new/file; setfattr -n trusted.t -v 1 -h new/dangling
    setfacl -m u:77:rw big.bin; setfacl -d -m g:88:rx new; mkdir new/heir; touch new/heir/file
    chmod 2775 new/deep; chgrp 99 new/deep; mkdir new/deep/group; setcap cap_net_raw=p sparse
    touch "$(printf 'n%.0s' {1..255})"
    find . -exec touch -h -d '1969-07-20 20:17:40.123456789' {} +
"""


def renameat2(old, new, flags):
    libc = ctypes.CDLL(None, use_errno=True)
    if libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags):
        raise OSError(ctypes.get_errno(), "renameat2")


@pytest.fixture
def shared(deltafs, base):
    """A mount that other users can enter."""
    require_root()
    return deltafs.mount("-o", "allow_other", base=base)


def test_it_shows_the_base(mount, base):
    assert_same_tree(mount, base)
    assert data_ranges(mount / "sparse") == data_ranges(base / "sparse")


@pytest.mark.parametrize("hashed", [False, True])
def test_every_kind_of_change_matches_the_host_and_lasts(deltafs, work, base, hashed):
    require_root()
    require_tools("setfacl", "setfattr", "setcap")
    original = listing(base)
    address = deltafs("publish", base, f"file://{work}/store").stdout.strip() if hashed else base
    mount = deltafs.mount(base=address)
    run("cp", "-a", base, work / "reference")
    sh(EVERY_CHANGE, cwd=work / "reference")
    sh(EVERY_CHANGE, cwd=mount)
    assert_same_tree(mount, work / "reference")
    with_numbers = listing(mount, ignore=())
    assert_same_tree(listing(mount.remount(), ignore=()), with_numbers)

    frozen = deltafs("freeze", mount, "--to", f"file://{work}/store").stdout.strip()
    assert_same_tree(listing(mount.remount(), ignore=()), with_numbers)
    assert_same_tree(listing(deltafs.mount(base=frozen), ignore=()), with_numbers)
    assert_same_tree(base, original)


def test_errors_are_the_usual_ones(mount):
    assert error_of(os.mkdir, mount / "dir") == errno.EEXIST
    assert error_of(os.rmdir, mount / "dir") == errno.ENOTEMPTY
    assert error_of(os.rename, mount / "empty", mount / "dir") == errno.ENOTEMPTY
    assert error_of(os.stat, mount / ("n" * 256)) == errno.ENAMETOOLONG
    assert error_of(os.mkdir, mount / ("n" * 256)) == errno.ENAMETOOLONG
    assert error_of(os.getxattr, mount / "hard", "user.none") == errno.ENODATA
    assert error_of(os.removexattr, mount / "hard", "user.none") == errno.ENODATA
    assert error_of(os.setxattr, mount / "hard", "system.other", b"") == errno.EOPNOTSUPP
    hello = mount / "hello.txt"
    assert error_of(os.setxattr, hello, "user.colour", b"", os.XATTR_CREATE) == errno.EEXIST
    assert error_of(os.setxattr, hello, "user.none", b"", os.XATTR_REPLACE) == errno.ENODATA


def test_rename_flags(mount):
    assert error_of(renameat2, mount / "hard", mount / "soft", RENAME_NOREPLACE) == errno.EEXIST
    renameat2(mount / "hard", mount / "moved", RENAME_NOREPLACE)
    renameat2(mount / "dir", mount / "hello.txt", RENAME_EXCHANGE)
    mount.remount()
    assert (mount / "dir").read_text() == "hello\n"
    assert (mount / "hello.txt/a.txt").samefile(mount / "moved")


def listed_parent(directory):
    """The inode number of "..", as the listing of an empty directory has it."""
    fd = os.open(directory, os.O_RDONLY)
    records = ctypes.create_string_buffer(4096)
    while ctypes.CDLL(None).getdents64(fd, records, len(records)) > 0:
        (second,) = struct.unpack_from("H", records, 16)
        ino, _, _, _, name = struct.unpack_from("QqHB3s", records, second)
        assert name == b"..\0"
    os.close(fd)
    return ino


def test_a_moved_directory_lists_its_new_parent(mount):
    for path in "a/moved", "a/one", "b/other":
        (mount / path).mkdir(parents=True)
        assert listed_parent(mount / path) == (mount / path).parent.stat().st_ino
    os.rename(mount / "a/moved", mount / "b/moved")
    renameat2(mount / "a/one", mount / "b/other", RENAME_EXCHANGE)
    for path in "b/moved", "a/one", "b/other":
        assert listed_parent(mount / path) == (mount / path).parent.stat().st_ino


def test_holes(mount):
    path = mount / "big.bin"
    expected = bytearray(path.read_bytes())
    blocks = path.stat().st_blocks
    run("fallocate", "--punch-hole", "-o", 64 * KIB, "-l", 128 * KIB, path)
    expected[64 * KIB:192 * KIB] = bytes(128 * KIB)
    with (mount / "huge").open("wb") as file:
        os.pwrite(file.fileno(), b"x" * 4096, 1024 * GIB)
        os.posix_fallocate(file.fileno(), 1024 * GIB, MIB)
    mount.remount()
    assert path.read_bytes() == expected
    assert data_ranges(path) == [(0, 64 * KIB), (192 * KIB, len(expected))]
    assert path.stat().st_blocks == blocks - 256
    assert (mount / "huge").stat().st_size == 1024 * GIB + MIB
    assert data_ranges(mount / "huge")[0][0] == 1024 * GIB


def test_copy_file_range_copies_no_data(mount):
    data = random_bytes(8 * MIB)
    (mount / "new").write_bytes(data)
    before = mount.status()["disk_bytes"]
    for name in ("new", "big.bin"):
        with (mount / name).open("rb") as source, (mount / f"{name}.copy").open("wb") as copy:
            copied = os.copy_file_range(source.fileno(), copy.fileno(), GIB)
            assert copied == (mount / name).stat().st_size
    (mount / "new").unlink()
    assert mount.remount().status()["disk_bytes"] < before + MIB
    assert (mount / "new.copy").read_bytes() == data
    assert (mount / "big.bin.copy").read_bytes() == (mount / "big.bin").read_bytes()


def test_shared_mappings_and_binaries(mount):
    with (mount / "big.bin").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        mapping[5000:5005] = b"hello"
        assert os.pread(file.fileno(), 5, 5000) == b"hello"
    shutil.copy("/bin/echo", mount / "echo")
    mount.remount()
    assert (mount / "big.bin").read_bytes()[5000:5005] == b"hello"
    assert run(mount / "echo", "ran").stdout == "ran\n"


def test_direct_and_synchronous_writes_are_durable(mount):
    sh("dd if=big.bin of=direct bs=64k count=8 oflag=direct,dsync", cwd=mount)
    sh("dd if=big.bin of=synced bs=64k count=8 oflag=sync", cwd=mount)
    mount.kill()
    expected = (mount.mount() / "big.bin").read_bytes()[:512 * KIB]
    assert (mount / "direct").read_bytes() == (mount / "synced").read_bytes() == expected


def test_locks(mount):
    with (mount / "hard").open("r+") as one, (mount / "dir/a.txt").open("r+") as other:
        fcntl.flock(one, fcntl.LOCK_EX)
        assert error_of(fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB) == errno.EAGAIN
        fcntl.lockf(one, fcntl.LOCK_EX, 10)
        script = "import fcntl; fcntl.lockf(open('hard', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB, 1)"
        assert "BlockingIOError" in run("python3", "-c", script, cwd=mount, status=1).stderr


def test_a_listing_survives_changes_beside_it(mount):
    names = {f"file-{number}" for number in range(3000)}
    for name in names:
        os.mknod(mount / "empty" / name)
    seen = []
    for entry in os.scandir(mount.remount() / "empty"):
        seen.append(entry.name)
        os.unlink(entry.path)
    assert sorted(seen) == sorted(names)
    assert sh("ls -a empty", cwd=mount) == ".\n..\n"


def test_parallel_appends_lose_nothing(mount):
    def append(letter):
        with (mount / "log").open("ab", buffering=0) as file:
            for _ in range(500):
                file.write(letter * 99 + b"\n")

    threads = [threading.Thread(target=append, args=(bytes([n]),)) for n in b"abcdefgh"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    lines = (mount.remount() / "log").read_bytes().splitlines()
    assert sorted(lines) == [bytes([n]) * 99 for n in b"abcdefgh" for _ in range(500)]


def test_modes_and_acls_are_enforced(shared):
    require_tools("setfacl")
    os.chmod(shared / "hello.txt", 0o600)
    run("cat", shared / "hello.txt", user=USER, status=1)
    run("setfacl", "-m", f"u:{USER}:r", shared / "hello.txt")
    assert run("cat", shared / "hello.txt", user=USER).stdout == "hello\n"
    run("cat", shared / "hello.txt", user=OTHER_USER, status=1)
    os.chmod(shared / "hello.txt", 0o600)
    run("cat", shared / "hello.txt", user=USER, status=1)
    run("touch", shared / "new", user=USER, status=1)


@pytest.mark.parametrize(
    "change", ["echo >> file", "truncate -s 1 file", "fallocate -l 9999 file", "cp hard file"]
)
def test_a_change_of_data_drops_privileges(shared, change):
    require_tools("setcap")
    sh("echo x > file; chmod 6777 file; setcap cap_net_raw=p file", cwd=shared)
    sh(change, cwd=shared, user=USER)
    assert sh("stat -c %a file; getcap file", cwd=shared) == "777\n"
    sh(f"chmod 6777 file; {change}", cwd=shared)
    assert sh("stat -c %a file", cwd=shared) == "6777\n"


def test_only_members_of_the_group_keep_setgid_through_an_acl(shared):
    require_tools("setfacl")
    for group, mode in ((USER, 0o2775), (OTHER_USER, 0o775)):
        os.chown(shared / "hard", USER, group)
        os.chmod(shared / "hard", 0o2775)
        run("setfacl", "-m", f"u:{group}:rwx", shared / "hard", user=USER)
        assert stat.S_IMODE((shared / "hard").stat().st_mode) == mode


def test_an_ordinary_user_can_do_it_all(user_deltafs):
    user_deltafs.sh("mkdir base; echo base > base/file")
    mount = user_deltafs.mount(base="base")
    user_deltafs.sh(f"cd {mount}; echo more >> file; mkdir -m 700 dir; ln file dir/link")
    assert stat.S_IMODE(mount.volume.stat().st_mode) == 0o600
    user_deltafs("freeze", mount, "--to", f"file://{user_deltafs.work}/store")
    mount.kill()
    assert user_deltafs.sh(f"cat {mount.mount()}/dir/link") == "base\nmore\n"
    mount.umount()
