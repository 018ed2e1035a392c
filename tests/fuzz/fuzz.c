/* What both drivers of the fuzz targets share. */
#include "tests/fuzz/fuzz.h"

#include <stdio.h>

void fuzz_fail(const char *file, int line, const char *what, int rc)
{
    fprintf(stderr, "%s:%d: %s: %s\n", file, line, what, rc ? error_text(rc) : "does not hold");
    abort();
}
