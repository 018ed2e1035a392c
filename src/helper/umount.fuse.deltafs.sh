#!/bin/sh
# What umount(8), and so systemd, runs for the type fuse.deltafs:
#   umount.fuse.deltafs DIR [-flnrv] [-N NAMESPACE] [-t TYPE]
# It unmounts as umount(8) would have, and then waits until the daemon has closed the volume.
set -eu
export PATH="${PATH:-/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin}"

[ $# -ge 1 ] || {
    echo "usage: umount DIR" >&2
    exit 1
}

# findmnt shows odd bytes as \xHH, which the shell's own printf may not read.
source=$(findmnt --noheadings --raw --nocanonicalize --nofsroot --first-only --direction backward \
    --output SOURCE --mountpoint "$1") || source=
volume=$(env printf %b "$source")

umount --internal-only --no-canonicalize "$@"

# These options ask for no waiting, or name a mount elsewhere. A chroot may not see the volume.
shift
case " $* " in *" -l "* | *" -f "* | *" -N "*) exit 0 ;; esac
[ ! -r "$volume" ] || exec '@bindir@/deltafs' umount --wait -- "$volume"
