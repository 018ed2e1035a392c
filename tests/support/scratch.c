/* Temporary directories, and the paths inside them. */
#include "tests/support/scratch.h"

#include <ftw.h>
#include <stdio.h>
#include <string.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>

static int make_under(const char *parent, struct path *directory)
{
    *directory = path_join(parent, "deltafs-test-XXXXXX");
    if (mkdtemp(directory->text))
        return 0;
    directory->text[0] = '\0';
    return fail_errno("cannot make a directory in %s", parent);
}

/* tmpfs is small in containers, and takes user xattrs only since Linux 6.6. */
static bool is_adequate(const char *directory)
{
    struct statvfs space;

    return statvfs(directory, &space) == 0 && space.f_bavail * space.f_frsize >= GiB &&
           setxattr(directory, "user.probe", "", 0, 0) == 0 &&
           removexattr(directory, "user.probe") == 0;
}

int scratch_make(struct path *directory)
{
    const char *chosen = getenv("TMPDIR");

    if (chosen)
        return make_under(chosen, directory);
    if (make_under("/dev/shm", directory) == 0 && is_adequate(directory->text))
        return 0;
    scratch_remove(directory);
    return make_under("/tmp", directory);
}

static int remove_one(const char *path, UNUSED const struct stat *status, UNUSED int type,
                      UNUSED struct FTW *position)
{
    return remove(path);
}

void scratch_remove(struct path *directory)
{
    if (directory->text[0])
        nftw(directory->text, remove_one, 16, FTW_DEPTH | FTW_PHYS);
    directory->text[0] = '\0';
}

struct path path_join(const char *directory, const char *name)
{
    struct path path;

    if (strlen(directory) + strlen(name) + 2 > sizeof(path.text))
        abort();
    stpcpy(stpcpy(stpcpy(path.text, directory), *directory && *name ? "/" : ""), name);
    return path;
}

bool path_is_within(const char *path, const char *top)
{
    size_t length = strlen(top);

    return !length || (strncmp(path, top, length) == 0 && (!path[length] || path[length] == '/'));
}
