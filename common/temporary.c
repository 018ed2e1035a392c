#include "common/temporary.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>

#include "common/text.h"

static const char *temporary_directory(void)
{
    const char *chosen = getenv("TMPDIR");

    if (chosen && chosen[0])
        return chosen;
    return access("/var/tmp", W_OK) == 0 ? "/var/tmp" : "/tmp";
}

int temporary_open(int *fd)
{
    char path[PATH_MAX];

    *fd = open(temporary_directory(), O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
    if (*fd >= 0)
        return 0;
    snprintf(path, sizeof(path), "%s/deltafs-XXXXXX", temporary_directory());
    *fd = mkostemp(path, O_CLOEXEC);
    return *fd < 0 || unlink(path) < 0 ? fail_errno("cannot create") : 0;
}

int temporary_blame(int rc)
{
    return fail_in(rc, "a temporary file in %s (TMPDIR chooses the place)",
                   shown(temporary_directory()).text);
}
