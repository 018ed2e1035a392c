/*
 * What joins the two S3 drivers: s3.c goes through libcurl, and libs3.c may stand in front of it.
 */
#pragma once

#include "base/store/s3/bucket.h"

/*
 * Puts libs3 in front of the libcurl driver, which owns `bucket`, if libs3 can serve this endpoint.
 * On failure `driver` is as it was.
 */
int libs3_driver_wrap(const struct s3_bucket *bucket, char *const *environment,
                      struct driver **driver);
