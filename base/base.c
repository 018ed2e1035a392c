#include "base/base.h"

#include <ctype.h>
#include <stdio.h>

#include "base/hashed/address.h"
#include "base/hashed/reader.h"
#include "base/posix/posix.h"
#include "common/text.h"

bool base_is_hashed(const char *address)
{
    const char *end = address;

    while (isalnum((unsigned char)*end) || *end == '+')
        end++;
    return end > address && strncmp(end, "://", 3) == 0;
}

void access_read_key(struct access *access)
{
    SCOPED_KEYS *keys = NULL;

    access->has_key = keys_load(access, &keys) == 0 && keys;
    if (access->has_key)
        access->key = keys->master;
}

int access_inherit_key(struct access *access, struct tree *base)
{
    struct hashed *hashed = hashed_of(base);

    if (!hashed || keys_are_given(access))
        return 0;
    TRY(hashed_load(hashed));
    access->has_key = hashed->keys;
    if (access->has_key)
        access->key = hashed->keys->master;
    return 0;
}

/* For a directory that is not there now: absolute, without trailing slashes. */
static int make_absolute(const char *path, char normal[ADDRESS_MAX])
{
    char directory[PATH_MAX] = "";

    if (path[0] != '/' && !getcwd(directory, sizeof(directory)))
        return fail_errno("cannot find the current directory");
    int length = snprintf(normal, ADDRESS_MAX, "%s%s%s", directory, directory[0] ? "/" : "", path);
    if (length >= ADDRESS_MAX)
        return fail(ENAMETOOLONG, "%s: the path is too long", shown(path).text);
    while (length > 1 && normal[length - 1] == '/')
        normal[--length] = '\0';
    return 0;
}

int base_normalise(const char *address, char normal[ADDRESS_MAX])
{
    struct address parsed;

    if (!address[0])
        return fail(EINVAL, "the base is empty: give a directory or a store's URL");
    if (!base_is_hashed(address))
        return realpath(address, normal) ? 0 : make_absolute(address, normal);
    TRY(address_parse(address, &parsed));
    address_format(&parsed, normal);
    return 0;
}

static int resolve_directory(struct base_address *resolved)
{
    SCOPED_TREE *tree = NULL;

    memcpy(resolved->pinned, resolved->origin, ADDRESS_MAX);
    return posix_open(resolved->pinned, &tree);
}

static int find_root(struct store *store, const struct address *address, struct hash *id)
{
    *id = address->root;
    if (!address->ref[0])
        return 0;
    TRY(ref_read(store, address->ref, id, NULL));
    if (hash_is_zero(id))
        return fail(ENOENT,
                    "%s has no ref \"%s\": publish a base there first, or see \"deltafs refs\"",
                    shown(address->store).text, address->ref);
    return 0;
}

static int resolve_hashed(const struct access *access, struct base_address *resolved)
{
    SCOPED_STORE *store = NULL;
    SCOPED_KEYS *keys = NULL;
    SCOPED_ROOT root = {0};
    struct address address;
    struct hash id;

    TRY(address_parse(resolved->origin, &address));
    TRY(keys_load(access, &keys));
    TRY(store_open(address.store, access, &store));
    TRY(find_root(store, &address, &id));
    TRY(root_fetch(store, keys, &id, NULL, &root));
    if (keys && !root.encrypted && address.ref[0])
        report("%s is not encrypted, so the key does not vouch for it",
               shown(resolved->origin).text);
    address_pin(&address, &id, resolved->pinned);
    resolved->next_ino = root.next_ino;
    return 0;
}

int base_resolve(const char *address, const struct access *access, struct base_address *resolved)
{
    *resolved = (struct base_address){0};
    TRY(base_normalise(address, resolved->origin));
    return base_is_hashed(address) ? resolve_hashed(access, resolved) : resolve_directory(resolved);
}

int base_open(const char *pinned, const struct access *access, struct cache *cache,
              struct tree **tree)
{
    struct hashed *base;
    struct address address;

    if (!base_is_hashed(pinned))
        return posix_open(pinned, tree);
    TRY(address_parse(pinned, &address));
    if (address.ref[0])
        return fail(EINVAL, "%s is not pinned to a hash", shown(pinned).text);
    TRY(hashed_open(address.store, &address.root, access, cache, &base));
    *tree = &base->tree;
    return 0;
}
