/* Files with no name, for what is too large to keep in memory. */
#pragma once

/* In $TMPDIR, else /var/tmp, because /tmp is often memory. */
int temporary_open(int *fd);
/* Says, before the cause of rc, where such files are and how to choose another place. */
int temporary_blame(int rc);
