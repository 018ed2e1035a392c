"""A directory, and changes to it that are hard to turn back into system calls or a patch."""

SETUP = r"""
mkdir -p a/deep b gone/sub again tree/inner locked
for name in a/1 a/deep/2 b/3 gone/4 gone/sub/5 again/6 tree/inner/7 locked/8 \
    left right saved moved over to-dir mode touched x y z
do printf "$name %s\n" {1..20} >$name; done
seq 100000 >big; seq 5000 >source; seq 3000 >shrunk; seq 20000 >punched
echo linked >link1; mkdir far; ln link1 far/link2
ln -s left symlink; setfattr -n user.old -v 1 mode; chmod 444 locked/8; chmod 555 locked
"""

CHANGES = r"""
mv left tmp; mv right left; mv tmp right; echo more >>left
mv x tmp; mv y x; mv z y; mv tmp z
mv a tmp; mv b a; mv tmp b; echo changed >>b/deep/2
mv gone/sub/5 rescued; rm -r gone
rm -r again; mkdir again; echo new >again/new
mv tree/inner inner; mv tree inner/tree
sed s/1/one/ saved >saved.new; mv saved.new saved
mv moved over
rm to-dir; mkdir to-dir; echo inside >to-dir/file
printf patch | dd of=big bs=1 seek=300000 conv=notrunc status=none
cp --reflink=auto source copy; echo other >source
truncate -s 100 shrunk; truncate -s 1M shrunk
fallocate --punch-hole -o 8192 -l 65536 punched
echo both >>link1; ln link1 link3
mkdir -p new/dir; echo n >new/dir/file; ln new/dir/file new/twin; mkfifo new/fifo; chmod 500 new/dir
ln -sf right symlink
chmod 600 mode; setfattr -x user.old mode; setfattr -n user.new -v 2 mode; setfacl -m u:42:r mode
touch -d '2001-02-03 04:05:06.789' touched
chmod u+w locked locked/8; echo 9 >locked/9; echo more >>locked/8; chmod u-w locked locked/8
"""


def make_scene(program, name="base"):
    program.sh(f"mkdir {name}; cd {name}; {SETUP}")
    return program.work / name
