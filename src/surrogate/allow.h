/* Which programs a surrogate starts. The operator's words decide, never the client's PATH. */
#pragma once

#include "freeze/ship/operation.h"

/*
 * Finds the file to run for an invocation; EPERM unless an entry of `allowed`, which ends with
 * NULL, covers it. An entry is a name on `search_path`, an absolute path, or a relative path, which
 * allows the client's own file that is spelled so.
 */
int allow_resolve(const char *const *allowed, const char *search_path,
                  const struct invocation *invocation, char program[PATH_MAX]);
