#include "delta/ops/acl.h"

#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>

enum {
    HEADER_SIZE = 4,
    ENTRY_SIZE = 8,
    PERMISSION_OFFSET = 2,
    CLASSES = 3
};

/* Finds the permission bytes for others, the group class and the owner, as offsets. */
static int find_classes(struct span acl, size_t offsets[CLASSES], bool *extended)
{
    struct reader in = reader_of(acl);
    size_t mask = 0;

    memset(offsets, 0, CLASSES * sizeof(*offsets));
    read_require(&in, read_u32(&in) == POSIX_ACL_XATTR_VERSION);
    while (in.left) {
        size_t offset = acl.size - in.left + PERMISSION_OFFSET;
        uint16_t tag = (uint16_t)read_u64(&in);
        if (tag == ACL_OTHER)
            offsets[0] = offset;
        else if (tag == ACL_GROUP_OBJ)
            offsets[1] = offset;
        else if (tag == ACL_USER_OBJ)
            offsets[2] = offset;
        else if (tag == ACL_MASK)
            mask = offset;
    }
    if (in.failed || !offsets[0] || !offsets[1] || !offsets[2])
        return fail(EINVAL, "malformed ACL");
    offsets[1] = mask ? mask : offsets[1];
    *extended = acl.size > HEADER_SIZE + CLASSES * ENTRY_SIZE;
    return 0;
}

int acl_to_mode(struct span acl, uint32_t *mode, bool *extended)
{
    size_t offsets[CLASSES];

    TRY(find_classes(acl, offsets, extended));
    *mode &= ~(uint32_t)ACCESSPERMS;
    for (int i = 0; i < CLASSES; i++)
        *mode |= (acl.data[offsets[i]] & 7U) << 3 * i;
    return 0;
}

int acl_set_mode(struct buf *acl, uint32_t mode)
{
    size_t offsets[CLASSES];
    bool extended;

    TRY(find_classes(buf_span(acl), offsets, &extended));
    for (int i = 0; i < CLASSES; i++)
        acl->data[offsets[i]] = mode >> 3 * i & 7;
    return 0;
}
