/* Keeps a runaway replay from taking the machine with it. A total would need a cgroup. */
#include "src/surrogate/sandbox.h"

#include <fcntl.h>
#include <sys/resource.h>

#include "common/io.h"

enum {
    TASKS_MAX = 4096 /* processes and threads */
};

int sandbox_volunteer(void)
{
    static const char most_willing[] = "1000";
    SCOPED_FD int fd = open("/proc/self/oom_score_adj", O_WRONLY | O_CLOEXEC);

    if (fd < 0)
        return fail_errno("cannot open /proc/self/oom_score_adj");
    int rc = io_write(fd, most_willing, strlen(most_willing));
    return rc ? fail_in(rc, "/proc/self/oom_score_adj") : 0;
}

/* A lower limit of the operator's stays, and becomes a hard one. */
static int lower_limit(int resource, uint64_t most)
{
    struct rlimit limit;

    if (getrlimit(resource, &limit) < 0)
        return fail_errno("cannot read a resource limit");
    limit.rlim_cur = limit.rlim_max = min_u64(limit.rlim_cur, most);
    return setrlimit(resource, &limit) < 0 ? fail_errno("cannot set a resource limit") : 0;
}

/* Unlike RLIMIT_AS, RLIMIT_DATA leaves out address space that a runtime only reserves. */
int sandbox_limit(void)
{
    uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);

    TRY(lower_limit(RLIMIT_NPROC, TASKS_MAX));
    return lower_limit(RLIMIT_DATA, memory / 2);
}
