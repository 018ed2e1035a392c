/* What namespaces alone would leave a replay: capabilities in them, and a few system calls. */
#include "src/surrogate/sandbox.h"

#include <linux/capability.h>
#include <seccomp.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

/* Keyrings may hold the surrogate's credentials, and a ring would get past this filter. */
static const int refused_calls[] = {
    SCMP_SYS(add_key), SCMP_SYS(keyctl),          SCMP_SYS(request_key), SCMP_SYS(io_uring_setup),
    SCMP_SYS(bpf),     SCMP_SYS(perf_event_open), SCMP_SYS(syslog),      SCMP_SYS(userfaultfd),
};

/* They succeed and do nothing: the sandbox has one user, and the owners come from the client. */
static const int ignored_calls[] = {
    SCMP_SYS(chown),   SCMP_SYS(fchown),   SCMP_SYS(lchown),   SCMP_SYS(fchownat),
    SCMP_SYS(chown32), SCMP_SYS(fchown32), SCMP_SYS(lchown32),
};

DEFINE_SCOPED(scmp_filter_ctx, seccomp_release)

static int add_rules(scmp_filter_ctx filter)
{
    for (size_t i = 0; i < COUNT_OF(refused_calls); i++)
        TRY(seccomp_rule_add(filter, SCMP_ACT_ERRNO(ENOSYS), refused_calls[i], 0));
    for (size_t i = 0; i < COUNT_OF(ignored_calls); i++)
        TRY(seccomp_rule_add(filter, SCMP_ACT_ERRNO(0), ignored_calls[i], 0));
    /* Some other families, such as AF_VSOCK, know nothing of network namespaces. */
    return seccomp_rule_add(filter, SCMP_ACT_ERRNO(EAFNOSUPPORT), SCMP_SYS(socket), 1,
                            SCMP_A0(SCMP_CMP_NE, AF_UNIX));
}

static int filter_calls(void)
{
    SCOPED(seccomp_release_scoped) scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);

    if (!filter)
        return fail_memory();
    int rc = add_rules(filter);
    if (!rc)
        rc = seccomp_load(filter);
    return rc ? fail(EPERM, "cannot filter system calls: %s", strerror(-rc)) : 0;
}

int sandbox_drop_privileges(void)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};

    for (unsigned long capability = 0; prctl(PR_CAPBSET_READ, capability) >= 0; capability++)
        if (prctl(PR_CAPBSET_DROP, capability) < 0)
            return fail_errno("cannot drop a capability");
    if (syscall(SYS_capset, &header, none) < 0 || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0)
        return fail_errno("cannot drop the capabilities");
    return filter_calls();
}
