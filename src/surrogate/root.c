/* What a replay sees: a root in memory, with the system's software bound into it read-only. */
#include "src/surrogate/sandbox.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/syscall.h>

/* Of /etc, only what programs need in order to start and to name users and times. */
static const char *const system_paths[] = {
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/libx32",
    "/etc/alternatives",
    "/etc/group",
    "/etc/passwd",
    "/etc/ld.so.cache",
    "/etc/localtime",
    "/etc/nsswitch.conf",
    NULL,
};

static const char *const devices[] = {
    "/dev/full", "/dev/null", "/dev/random", "/dev/urandom", "/dev/zero", NULL,
};

static const char *const links[][2] = {
    {"dev/fd", "/proc/self/fd"},
    {"dev/stdin", "/proc/self/fd/0"},
    {"dev/stdout", "/proc/self/fd/1"},
    {"dev/stderr", "/proc/self/fd/2"},
    {"dev/shm", "/tmp"},
};

static int mount_memory(const char *path, const char *options)
{
    if (mount("tmpfs", path, "tmpfs", MS_NOSUID | MS_NODEV, options) < 0)
        return fail_errno("cannot mount a tmpfs on %s", shown(path).text);
    return 0;
}

static int restrict_mount(const char *path, uint64_t attributes, unsigned flags)
{
    struct mount_attr attr = {.attr_set = attributes};

    if (mount_setattr(AT_FDCWD, path, flags, &attr, sizeof(attr)) < 0)
        return fail_errno("cannot make %s read-only", shown(path).text);
    return 0;
}

/* Makes the directories above a relative path. */
static int make_parents(const char *path)
{
    char parent[PATH_MAX];

    for (const char *slash = strchr(path, '/'); slash; slash = strchr(slash + 1, '/')) {
        snprintf(parent, sizeof(parent), "%.*s", (int)(slash - path), path);
        if (mkdir(parent, 0755) < 0 && errno != EEXIST)
            return fail_errno("cannot make /%s", shown(parent).text);
    }
    return 0;
}

/* Shows an absolute path, if it exists, at the same place below the working directory. */
static int show(const char *path, uint64_t attributes)
{
    const char *place = path + 1;
    struct stat status;

    if (stat(path, &status) < 0)
        return errno == ENOENT ? 0 : fail_errno("%s", shown(path).text);
    TRY(make_parents(place));
    int made = S_ISDIR(status.st_mode) ? mkdir(place, 0755) : mknod(place, S_IFREG | 0644, 0);
    if ((made < 0 && errno != EEXIST) || mount(path, place, NULL, MS_BIND | MS_REC, NULL) < 0)
        return fail_errno("cannot show %s", shown(path).text);
    return restrict_mount(place, MOUNT_ATTR_RDONLY | MOUNT_ATTR_NOSUID | attributes, AT_RECURSIVE);
}

static int show_all(const char *const *paths, uint64_t attributes)
{
    for (; *paths; paths++)
        TRY(show(*paths, attributes));
    return 0;
}

/* A replay can do without /proc, which the kernel refuses where a container has masked some. */
static int add_specials(void)
{
    TRY(show_all(devices, 0));
    for (size_t i = 0; i < COUNT_OF(links); i++)
        if (symlink(links[i][1], links[i][0]) < 0)
            return fail_errno("cannot make /%s", links[i][0]);
    if (mkdir("proc", 0555) < 0 || mkdir("tmp", 0755) < 0)
        return fail_errno("cannot make a directory");
    mount("proc", "proc", "proc", MS_RDONLY | MS_NOSUID | MS_NODEV | MS_NOEXEC,
          "hidepid=invisible,subset=pid");
    return mount_memory("tmp", "mode=1777,size=25%");
}

static int hide_all(const char *const *paths)
{
    for (; *paths; paths++)
        if (mount("/dev/null", *paths, NULL, MS_BIND, NULL) < 0 && errno != ENOENT)
            return fail_errno("cannot hide %s", shown(*paths).text);
    return 0;
}

static bool is_empty_directory(const char *path)
{
    _Alignas(struct dirent64) char block[1024];
    SCOPED_FD int dir = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int entries = 0;
    ssize_t size = -1;

    while (dir >= 0 && entries <= 2 && (size = getdents64(dir, block, sizeof(block))) > 0)
        for (ssize_t at = 0; at < size; at += ((const struct dirent64 *)(block + at))->d_reclen)
            entries++;
    return size >= 0 && entries <= 2;
}

/* Where the place would lie in a read-only directory, a tmpfs covers that directory. */
static int make_place(const char *path)
{
    char covered[PATH_MAX], inside[PATH_MAX + 1];

    snprintf(inside, sizeof(inside), "%s/", path + 1);
    int rc = make_parents(inside);
    if (rc != -EROFS)
        return rc;
    snprintf(covered, sizeof(covered), "%s", path);
    while (access(covered, F_OK) < 0 && strrchr(covered, '/') != covered)
        *strrchr(covered, '/') = '\0';
    TRY(mount_memory(covered, "mode=755"));
    TRY(make_parents(inside));
    return restrict_mount(covered, MOUNT_ATTR_RDONLY, 0);
}

/* The client chose the path, so it is resolved only once nothing else can be reached. */
static int attach_tree(int tree_fd, const char *path)
{
    TRY(make_place(path));
    if (!is_empty_directory(path))
        return fail(EBUSY, "%s holds the system's own files here", shown(path).text);
    if (move_mount(tree_fd, "", AT_FDCWD, path, MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_SYMLINKS) <
        0)
        return fail_errno("cannot mount the tree on %s", shown(path).text);
    return 0;
}

int sandbox_enter_root(const struct sandbox *sandbox, const char *mount_dir)
{
    if (mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0)
        return fail_errno("cannot make the mounts private");
    SCOPED_FD int tree_fd = open_tree(AT_FDCWD, sandbox->tree, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC);
    if (tree_fd < 0)
        return fail_errno("cannot take hold of the tree");
    /* The tree is held by its descriptor now, so its directory can take the new root. */
    TRY(mount_memory(sandbox->tree, "mode=755"));
    if (chdir(sandbox->tree) < 0)
        return fail_errno("%s", shown(sandbox->tree).text);
    umask(022);
    TRY(add_specials());
    TRY(show_all(system_paths, MOUNT_ATTR_NODEV));
    TRY(show_all(sandbox->exposed, MOUNT_ATTR_NODEV));
    if (syscall(SYS_pivot_root, ".", ".") < 0 || umount2(".", MNT_DETACH) < 0 || chdir("/") < 0)
        return fail_errno("cannot change the root");
    TRY(hide_all(sandbox->hidden));
    TRY(attach_tree(tree_fd, mount_dir));
    return restrict_mount("/", MOUNT_ATTR_RDONLY, 0);
}
