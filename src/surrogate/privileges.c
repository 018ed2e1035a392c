/* What namespaces alone would leave a replay: capabilities in them, and a few system calls. */
#include "src/surrogate/sandbox.h"

#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "common/io.h"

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

int sandbox_compile_filter(struct buf *program)
{
    SCOPED(seccomp_release_scoped) scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ALLOW);
    SCOPED_FD int fd = memfd_create("filter", MFD_CLOEXEC);
    const size_t limit = BPF_MAXINSNS * sizeof(struct sock_filter);

    if (fd < 0)
        return fail_errno("cannot make a file in memory");
    if (!filter || !buf_extend(program, limit))
        return fail_memory();
    int rc = add_rules(filter);
    if (!rc)
        rc = seccomp_export_bpf(filter, fd);
    if (rc)
        return fail(EPERM, "cannot make a filter of system calls: %s", strerror(-rc));
    return io_read_at(fd, 0, program->data, limit, &program->size);
}

static int filter_calls(struct span program)
{
    const struct sock_fprog filter = {(unsigned short)(program.size / sizeof(struct sock_filter)),
                                      (struct sock_filter *)program.data};

    return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) < 0
               ? fail_errno("cannot filter system calls")
               : 0;
}

int sandbox_drop_privileges(struct span filter)
{
    struct __user_cap_header_struct header = {_LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};

    for (unsigned long capability = 0; prctl(PR_CAPBSET_READ, capability) >= 0; capability++)
        if (prctl(PR_CAPBSET_DROP, capability) < 0)
            return fail_errno("cannot drop a capability");
    if (syscall(SYS_capset, &header, none) < 0 || prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0)
        return fail_errno("cannot drop the capabilities");
    return filter_calls(filter);
}
