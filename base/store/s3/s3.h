/* What the two S3 drivers share. */
#pragma once

#include "base/store/s3/bucket.h"

/* Turns a page of full keys into the store's own, dropping what cannot be its objects. */
void s3_trim_page(const struct s3_bucket *bucket, const char *prefix, struct store_page *page);
/*
 * Puts libs3 in front of the libcurl driver, which owns `bucket`, if libs3 can serve this endpoint.
 * On failure `driver` is as it was.
 */
int libs3_driver_wrap(const struct s3_bucket *bucket, struct driver **driver);
