/* What reading and writing through libarchive share: its errors, its locale and its ACLs. */
#pragma once

#include <archive.h>
#include <archive_entry.h>
#include <locale.h>

#include "common/bytes.h"

#define ACL_ACCESS_XATTR "system.posix_acl_access"
#define ACL_DEFAULT_XATTR "system.posix_acl_default"

/* The archive's last error as ours. */
int library_error(struct archive *archive);

/* libarchive converts names to the thread's character set. This sets it to the end of a block. */
struct charset {
    locale_t own;
    locale_t previous;
};

int charset_enter(struct charset *charset, const char *locale);
void charset_leave(struct charset *charset);
#define SCOPED_CHARSET SCOPED(charset_leave) struct charset

/*
 * Between an entry's ACL of one type (ARCHIVE_ENTRY_ACL_TYPE_ACCESS or _DEFAULT) and the xattr that
 * Linux keeps it in. Nothing is appended for an ACL that says no more than the mode.
 */
int library_acl_to_xattr(struct archive_entry *entry, int type, struct buf *xattr);
int library_acl_from_xattr(struct archive_entry *entry, int type, struct span xattr);
/* `mode` with the group bits that an access ACL's mask stands for. */
uint32_t library_acl_mode(struct span xattr, uint32_t mode);
