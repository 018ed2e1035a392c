"""diff: its lines, its totals, and patches that GNU patch applies."""

import os

import pytest
from harness import assert_same_tree, require_tools, sh
from scenes import CHANGES, make_scene


def lines(deltafs, *words):
    return deltafs("diff", *words).stdout.splitlines()


def test_reading_changes_nothing(deltafs, mount):
    sh("find . -type f -exec cat {} + >/dev/null; touch gone; rm gone", cwd=mount)
    assert lines(deltafs, mount) == []
    assert deltafs.json("diff", mount) == []
    assert set(deltafs.json("diff", mount, "--stat").values()) == {0}


def test_lists_each_kind_of_change(deltafs):
    mount = deltafs.mount(base=make_scene(deltafs))
    sh(CHANGES, cwd=mount)
    found = lines(deltafs, mount)
    assert set(found) >= {
        *("R left -> right", "R right -> left", "M left", "R a -> b", "R b -> a", "M b/deep/2"),
        *("R gone/sub/5 -> rescued", "D gone", "D gone/4", "D gone/sub", "D again/6"),
        *("A again/new", "R tree -> inner/tree", "M saved", "R moved -> over", "D over"),
        *("D to-dir", "A to-dir", "M big", "M link1", "A link3", "M symlink", "M mode"),
        *("M touched", "A new/dir/file", "A locked/9"),
    }
    assert not {"M right", "M locked", "M again", "A again", "M .", "M link3"} & set(found)
    assert not [line for line in found if line.endswith(("b/1", "a/3", "tmp", "saved.new"))]
    assert lines(deltafs, mount / "again") == ["D again/6", "A again/new"]
    mount.umount()
    assert set(lines(deltafs, mount.volume)) - {"M far/link2"} == set(found) - {"M far/link2"}


def test_json_and_totals(deltafs, mount):
    sh(
        r"mv dir moved; rm hello.txt; printf abc >$'n\xff\n'; echo >>big.bin; chmod 700 .",
        cwd=mount,
    )
    assert deltafs.json("diff", mount) == [
        {"status": "M", "path": ".", "type": "directory", "bytes": 0},
        {"status": "M", "path": "big.bin", "type": "file", "bytes": 1},
        {"status": "D", "path": "hello.txt", "type": "file", "bytes": 6},
        {"status": "R", "path": "moved", "old_path": "dir", "type": "directory", "bytes": 0},
        {"status": "A", "path": r"n\xff\x0a", "type": "file", "bytes": 3},
    ]
    assert lines(deltafs, mount, "--stat") == [
        "1 added, 2 modified, 1 deleted, 1 renamed; 4 B written, 6 B deleted"
    ]
    assert deltafs.json("diff", mount, "--stat")["bytes_written"] == 4


def test_between_versions(deltafs, mount):
    (mount / "first").write_text("1\n")
    deltafs("snapshot", mount, "one")
    sh("mv first second; rm hello.txt", cwd=mount)
    assert lines(deltafs, mount, "--to", "one") == ["A first"]
    assert lines(deltafs, mount, "--from", "one") == ["D hello.txt", "R first -> second"]
    assert lines(deltafs, mount, "--from=-0", "--to=one") == ["R second -> first", "A hello.txt"]
    assert "no snapshot" in deltafs.fails("diff", mount, "--from", "two")


@pytest.mark.parametrize(
    "changes",
    [
        CHANGES.replace("rm to-dir;", "").replace("to-dir", "a-dir"),
        r"""
        : >empty; : >left; rm nothing; printf 'no newline' >>right; chmod +x x; mv y 'a b'
        echo odd >$'tab\t"\\\xff\n'; mv symlink a/symlink; rm z; ln -s x z; mv b new; echo 1 >>new/3
        mv saved renamed; chmod 755 renamed; echo more >>renamed; ln -s nowhere dangling
        """,
        "rm symlink; echo file >symlink",
    ],
    ids=["scene", "names", "types"],
)
def test_patch_applies(deltafs, work, changes):
    require_tools("patch")
    base = make_scene(deltafs)
    sh("touch nothing; cp -a . ../copy; cd ../copy; rm far/link2; cp -p link1 far/link2", cwd=base)
    mount = deltafs.mount(base=base)
    sh("stat far/link2; " + changes, cwd=mount)
    deltafs.sh(f"deltafs diff {mount} --patch --text | patch -d copy -p1 --read-only=ignore")
    script = r"find . \( -type f -o -type l \) -printf '%p %y %m %l\n' | sort"
    script += "; find . -type f -print0 | sort -z | xargs -0 cksum"
    assert sh(script, cwd=work / "copy") == sh(script, cwd=mount)


def test_patch_that_only_git_applies(deltafs, mount, base, work):
    sh(f"cp -a {base} copy", cwd=work)
    sh("rm -r dir/sub hello.txt; echo f >dir/sub; mkdir hello.txt; echo d >hello.txt/d", cwd=mount)
    result = deltafs("diff", mount, "--patch")
    assert "git apply" in result.stderr
    assert (
        sh("git apply; cat dir/sub hello.txt/d", cwd=work / "copy", input=result.stdout) == "f\nd\n"
    )


def test_patch_leaves_out_binary_files(deltafs, mount, base, work):
    sh(f"cp -a {base} copy", cwd=work)
    sh("head -c 9 /dev/zero >zero; echo hi >hello.txt; rm fifo", cwd=mount)
    result = deltafs("diff", mount, "--patch")
    assert "Binary files /dev/null and b/zero differ" in result.stdout
    assert "-hello\n+hi\n" in result.stdout
    assert "leaves out: 2" in result.stderr
    sh("patch -p1", cwd=work / "copy", input=result.stdout)
    assert (work / "copy" / "hello.txt").read_text() == "hi\n"
    assert not os.path.exists(work / "copy" / "zero")


def test_the_same_over_a_hashed_base(deltafs, work):
    base = make_scene(deltafs)
    deltafs("publish", base, f"file://{work}/store")
    mounts = [deltafs.mount(base=base), deltafs.mount(base=f"file://{work}/store")]
    for mount in mounts:
        sh("stat far/link2; " + CHANGES, cwd=mount)
    expected = lines(deltafs, mounts[0])
    assert lines(deltafs, mounts[1]) == expected
    assert_same_tree(mounts[1], mounts[0], ignore=["mtime"])
    deltafs("freeze", mounts[1])
    assert lines(deltafs, mounts[1]) == []
    assert lines(deltafs, mounts[1], "--from", "0") == expected
