/* The keys that a key file yields. Wherever a function takes keys, NULL means no encryption. */
#pragma once

#include "base/base.h"

enum {
    KEY_ID_SIZE = 16,
    SEAL_OVERHEAD = 12 + 16 /* the nonce and the tag */
};

struct keys {
    struct hash master;  /* the others are made from it */
    struct hash naming;  /* keys the hashes */
    struct hash sealing; /* AES-256-GCM */
    struct hash nonces;
    struct hash cutting; /* hides where content would put chunk boundaries */
    struct hash id;      /* its first KEY_ID_SIZE bytes are public */
};

/* Reads the access's key file. With none, `keys` becomes NULL. */
int keys_load(const struct access *access, struct keys **keys);
bool keys_are_given(const struct access *access);
void keys_free(struct keys *keys);
DEFINE_SCOPED(struct keys *, keys_free)
#define SCOPED_KEYS SCOPED(keys_free_scoped) struct keys

/* ENOKEY or EKEYREJECTED unless these are the keys with that id. */
int keys_match(const struct keys *keys, struct span id);
/* Whether hashes made with one are those made with the other. */
bool keys_equal(const struct keys *a, const struct keys *b);

/* Appends the nonce, the ciphertext and the tag. Equal input gives equal output. */
int keys_seal(const struct keys *keys, struct span plain, struct buf *out);
/* Appends what was sealed; EIO if it is not authentic. */
int keys_unseal(const struct keys *keys, struct span sealed, struct buf *out);
