/*
 * The certificate authorities that a client trusts. libcurl would parse the whole bundle again for
 * each connection, which costs more than the handshake; this loads it once, on first use.
 */
#pragma once

#include <curl/curl.h>

struct trust;

/* `bundle` is a PEM file, or NULL for the system's authorities. */
int trust_open(const char *bundle, struct trust **trust);
void trust_close(struct trust *trust);
/* The handle must not outlive `trust`. */
int trust_apply(struct trust *trust, CURL *easy);
