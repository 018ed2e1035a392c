"""Copying a volume's changes, and dropping them while the kernel has them cached."""

import mmap
import os
import shutil
import subprocess

import pytest
from harness import (
    MIB,
    assert_same_tree,
    listing,
    random_bytes,
    require_root,
    require_tools,
    run,
    sh,
    wait_until,
)

CHANGES = """
    echo longer than it was > hello.txt; truncate -s 10 big.bin; chmod 600 hard; rm soft
    ln -s elsewhere soft; mv dir/sub moved; rmdir empty; mkdir -p new/deep; echo new > new/deep/file
    rm fifo; mkdir fifo; setfattr -n user.colour -v red hello.txt
"""


@pytest.mark.parametrize("mounted", [True, False])
def test_a_clone_shows_the_same_and_goes_its_own_way(deltafs, mount, mounted):
    sh(CHANGES, cwd=mount)
    before = listing(mount, ignore=())
    if not mounted:
        mount.umount()
    deltafs("clone", mount.volume, "clone.dfs")
    clone = deltafs.mount(volume="clone.dfs")
    assert_same_tree(listing(clone, ignore=()), before)
    shutil.rmtree(clone / "new")
    assert_same_tree(listing(mount if mounted else mount.mount(), ignore=()), before)
    assert "is a volume already" in deltafs.fails("clone", mount, "clone.dfs")


def test_cache_and_history_come_only_when_asked_for(deltafs, work, base):
    (base / "large").write_bytes(random_bytes(8 * MIB))
    deltafs("publish", base, f"file://{work}/store")
    mount = deltafs.mount(base=f"file://{work}/store")
    (mount / "large").read_bytes()
    (mount / "file").write_bytes(random_bytes(8 * MIB, seed=1))
    version = mount.status()["version"]
    (mount / "file").write_text("now")

    deltafs("clone", mount, "plain.dfs")
    assert (work / "plain.dfs").stat().st_blocks * 512 < 2 * MIB
    deltafs("clone", mount, "past.dfs", "--at", version)
    assert (deltafs.mount(volume="past.dfs") / "file").read_bytes() == random_bytes(8 * MIB, 1)
    deltafs("clone", mount, "history.dfs", "--with-history")
    past = deltafs.mount("--at", version, volume="history.dfs")
    assert (past / "file").read_bytes() == random_bytes(8 * MIB, seed=1)
    deltafs("clone", mount, "cache.dfs", "--with-cache")
    (work / "store").rename(work / "gone")
    assert (deltafs.mount(volume="cache.dfs") / "large").read_bytes() == random_bytes(8 * MIB)


def test_a_clone_under_a_writer_is_one_instant(deltafs, mount):
    script = "for ((n = 1; ; n++)); do echo $n >> first; echo $n >> second; done"
    with subprocess.Popen(["bash", "-c", script], cwd=mount) as writer:
        try:
            wait_until(lambda: (mount / "second").exists())
            for number in range(5):
                deltafs("clone", mount, f"clone{number}.dfs")
        finally:
            writer.kill()
    for number in range(5):
        clone = deltafs.mount(volume=f"clone{number}.dfs")
        first, second = ((clone / name).read_text().split() for name in ("first", "second"))
        assert second in (first, first[:-1])


def test_discard_leaves_nothing_stale(deltafs, base, mount):
    names = listing(base).keys()
    sh(CHANGES, cwd=mount)
    changed = listing(mount)
    assert not all(os.path.lexists(mount / name) for name in names)  # cached as absent
    deltafs("discard", mount)
    assert_same_tree(mount, base)
    assert not any(os.path.lexists(mount / name) for name in changed.keys() - names)
    assert mount.status()["changed_inodes"] == 0
    deltafs("revert", mount, "--at", "-1", "--yes")
    assert_same_tree(mount, changed)


def test_discard_takes_a_file_a_subtree_or_a_deleted_path(deltafs, base, mount):
    sh(
        "echo x > hello.txt; echo x > big.bin; rm -r dir/sub; touch dir/new; ln -sf x soft",
        cwd=mount,
    )
    listing(mount)
    deltafs("discard", "hello.txt", cwd=mount)
    deltafs("discard", mount / "soft")
    deltafs("discard", "../dir/sub/b.txt", cwd=mount / "empty")
    assert (mount / "hello.txt").read_text() == "hello\n"
    assert os.readlink(mount / "soft") == "dir/a.txt"
    assert (mount / "dir/sub/b.txt").read_text() == "b\n"
    assert (mount / "dir/new").exists()
    deltafs("discard", f"{mount}/dir/")
    assert_same_tree(mount / "dir", base / "dir")
    assert (mount / "big.bin").read_text() == "x\n"
    assert "nowhere" in deltafs.fails("discard", mount / "nowhere")


def test_descriptors_see_a_discard_as_an_unlink_or_an_overwrite(deltafs, base, mount):
    with (
        (mount / "new").open("w+b", buffering=0) as new,
        (mount / "hello.txt").open("a+b", buffering=0) as appended,
        (mount / "big.bin").open("r+b", buffering=0) as big,
        mmap.mmap(big.fileno(), 4096, prot=mmap.PROT_READ) as mapping,
    ):
        for file in (new, appended, big):
            file.write(b"changed")
        assert mapping[:7] == b"changed"
        deltafs("discard", mount)
        appended.write(b"after")
        assert mapping[:7] == (base / "big.bin").read_bytes()[:7]
        assert (os.pread(new.fileno(), 99, 0), os.fstat(new.fileno()).st_nlink) == (b"changed", 0)
    assert (mount / "hello.txt").read_bytes() == b"hello\nafter"


def test_discard_beside_readers_leaves_nothing_stale(deltafs, base, mount):
    script = "while :; do ls -lR . ; cat hello.txt new/deep/file; done >/dev/null 2>&1"
    with subprocess.Popen(["bash", "-c", script], cwd=mount) as reader:
        try:
            for _ in range(10):
                sh(CHANGES, cwd=mount)
                deltafs("discard", mount)
                assert_same_tree(mount, base)
        finally:
            reader.kill()


def test_discard_asks_on_a_terminal(deltafs, mount):
    for words, typed, status in (([], "n\n", 1), ([], "\n", 1), ([], "y\n", 0), (["--yes"], "", 0)):
        (mount / "new").touch()
        result, shown = deltafs.on_terminal("discard", mount, *words, typed=typed)
        assert (result, "Discard all changes" in shown) == (status, not words)
        assert (mount / "new").exists() == (status == 1)


def test_mounts_nest_both_ways(deltafs, base, mount):
    inside = deltafs.mount(base=base, volume=mount / "inner.dfs")
    above = deltafs.mount(base=mount / "dir")
    for each in (inside, above):
        (each / "file").write_bytes(random_bytes(4 * MIB))
        assert (each.remount() / "file").read_bytes() == random_bytes(4 * MIB)
    assert (above / "sub/b.txt").read_text() == "b\n"
    assert deltafs.json("status", mount / "inner.dfs")["mount_point"] == str(inside)
    inside.umount()
    deltafs("fsck", mount / "inner.dfs")
    assert not (mount / "dir/file").exists()


# The host's own dpkg and what it calls, as a root filesystem, and a package with a script.
SMALL_SYSTEM = r"""
    mkdir -p root/{usr/bin,usr/sbin,tmp,var/lib/dpkg/{info,updates}} package/{DEBIAN,opt}
    touch root/var/lib/dpkg/status; ln -s usr/bin root/bin
    for name in dpkg dpkg-deb dpkg-split dpkg-query sh rm tar diff ldconfig start-stop-daemon; do
        program=$(PATH=/usr/bin:/usr/sbin command -v $name); cp $program root/usr/bin/
        { ldd $program || true; } | { grep -o '/[^ ]*' || true; } | xargs -r cp --parents -t root
    done
    printf '%s\n' 'Package: probe' 'Version: 1' 'Architecture: all' 'Maintainer: none' \
        'Description: a test' > package/DEBIAN/control
    printf '#!/bin/sh\necho configured > /opt/log\n' > package/DEBIAN/postinst
    chmod +x package/DEBIAN/postinst; echo payload > package/opt/file
    dpkg-deb --build package root/probe.deb
"""


def test_a_package_is_discarded_without_a_trace_or_kept_on_a_clone(deltafs, work):
    require_root()
    require_tools("dpkg")
    sh(SMALL_SYSTEM, cwd=work)
    deltafs("publish", "root", f"file://{work}/store")
    mount = deltafs.mount(base=f"file://{work}/store")
    before = listing(mount, ignore=())
    run("chroot", mount, "dpkg", "-i", "/probe.deb")
    assert (mount / "opt/log").read_text() == "configured\n"
    deltafs("discard", mount)
    assert_same_tree(listing(mount, ignore=()), before)

    deltafs("clone", mount, "clone.dfs")
    clone = deltafs.mount(volume="clone.dfs")
    run("chroot", clone, "dpkg", "-i", "/probe.deb")
    assert "installed" in run("chroot", clone.remount(), "dpkg", "-s", "probe").stdout
    assert_same_tree(listing(mount.remount(), ignore=()), before)
