/* Connects a target to libFuzzer. Its seeds go into the directory DELTAFS_FUZZ_SEEDS, if set. */
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>

#include "common/io.h"
#include "tests/fuzz/fuzz.h"

int LLVMFuzzerInitialize(const int *argc, char ***argv);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const char *seed_directory;

void fuzz_seed(struct span input)
{
    static unsigned count;
    char path[PATH_MAX];

    if (!seed_directory)
        return;
    snprintf(path, sizeof(path), "%s/seed-%u", seed_directory, count++);
    SCOPED_FD int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    FUZZ_REQUIRE(fd >= 0);
    FUZZ_OK(io_write(fd, input.data, input.size));
}

static void ignore_report(UNUSED const char *message)
{
}

int LLVMFuzzerInitialize(UNUSED const int *argc, UNUSED char ***argv)
{
    report_set_sink(ignore_report);
    seed_directory = getenv("DELTAFS_FUZZ_SEEDS");
    fuzz_seeds();
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    fuzz_run(span_of(data, size));
    return 0;
}
