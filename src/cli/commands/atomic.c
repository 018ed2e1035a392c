/* atomic: runs a program inside a transaction of a mounted volume. */
#include "common/wait.h"
#include "delta/history.h"
#include "src/cli/command.h"

/* It must happen also when the user is gone. */
static int roll_back(struct volume *volume)
{
    struct waiter *waiter = wait_attach(NULL);
    int rc = transaction_rollback(volume);

    wait_attach(waiter);
    return rc ? fail_in(rc, "cannot roll back before the volume is mounted again") : 0;
}

static int run_transaction(struct call *call)
{
    struct error failure;

    if (!call->mount)
        return fail(EINVAL, "%s is not mounted", shown(call->subject).text);
    TRY(transaction_begin(call->volume));
    int rc = call_run_program(call, &call->status);
    if (!rc && call->status == 0)
        rc = transaction_commit(call->volume);
    if (!rc && call->status == 0)
        return 0;
    error_save(&failure, rc);
    TRY(roll_back(call->volume));
    report("the changes were rolled back");
    return error_raise(&failure);
}

const struct command command_atomic = {
    .name = "atomic",
    .group = GROUP_CHANGES,
    .summary = "keep all of a command's changes, or none",
    .usage = "DIR -- CMD...",
    .details =
        "Makes all changes to the mount that DIR is in one transaction while CMD runs. They are "
        "kept if it exits with 0, and rolled back if it fails, is killed, or the power is lost. "
        "What CMD has started is killed before a rollback. The exit status is CMD's.\n"
        "Other processes see the changes as they happen, and what they write to the mount "
        "meanwhile is kept or rolled back with the rest.",
    .example = "deltafs atomic /mnt -- chroot /mnt apt-get -y upgrade",
    .min_args = 1,
    .max_args = 1,
    .takes_program = true,
    .contains_program = true,
    .writes = true,
    .run = run_on_target_or_path,
    .on_volume = run_transaction,
};
