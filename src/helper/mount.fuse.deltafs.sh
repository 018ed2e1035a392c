#!/bin/sh
# What mount(8) runs for the type fuse.deltafs, and so what fstab and systemd run:
#   mount.fuse.deltafs VOLUME DIR [-sfnv] [-N NAMESPACE] [-o OPTIONS] [-t TYPE]
# The options are those of `deltafs mount -o`, and profile=NAME, since fstab cannot set AWS_PROFILE.
set -eu
export PATH="${PATH:-/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin}"

usage() {
    echo "usage: mount -t fuse.deltafs VOLUME DIR [-o base=BASE,OPTION...]" >&2
    exit 1
}

[ $# -ge 2 ] || usage
volume=$1 directory=$2 options=, namespace='' fake=''
shift 2
while getopts sfnvN:o:t: flag; do
    case $flag in
    f) fake=yes ;;
    N) namespace=$OPTARG ;;
    o) options=$options$OPTARG, ;;
    s | n | v | t) ;;
    *) usage ;;
    esac
done
[ "$OPTIND" -gt $# ] || usage
[ -z "$fake" ] || exit 0

case $options in *,profile=*)
    after=${options#*,profile=}
    export AWS_PROFILE="${after%%,*}"
    options=${options%%,profile=*},${after#*,}
    ;;
esac
case $volume in -*) volume=./$volume ;; esac
options=${options#,}
options=${options%,}

case ,$options, in
# A remount changes only the kernel's flags, such as ro, so the daemon has no part in it.
*,remount,*) set -- mount --internal-only -o "$options" "$volume" "$directory" ;;
*) set -- '@bindir@/deltafs' mount "$volume" "$directory" -o "$options" ;;
esac
[ -z "$namespace" ] || set -- nsenter --mount="$namespace" "$@"

# 32 is how mount(8) says "mount failure".
"$@" || exit 32
