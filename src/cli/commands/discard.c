/* discard: restores a path, or the whole tree, from the base. */
#include "freeze/ship/operation.h"
#include "src/cli/table.h"

static int discard(struct call *call)
{
    SCOPED_VIEW *base = NULL;

    TRY(call_confirm(call, "Discard %s changes to %s?", *call->path ? "the" : "all",
                     shown(call->subject).text));
    TRY(view_open(call->volume, VERSION_BASE, &base));
    int rc = history_restore(call->volume, base, call->path, EVENT_DISCARD);
    if (rc)
        return fail_in(rc, "cannot discard %s", shown(call->subject).text);
    if (!*call->path)
        TRY(operations_forget(call->volume, VERSION_NOW));
    return volume_sync(call->volume);
}

const struct command command_discard = {
    .name = "discard",
    .group = GROUP_CHANGES,
    .summary = "drop the changes to a volume, a directory or a file",
    .usage = "TARGET|PATH [--yes]",
    .details = "Returns it to what the base holds, at once and while mounted. PATH may have been "
               "deleted. Open descriptors behave as after an unlink or an overwrite.\n"
               "A discard is a version like any other: while history keeps it, 'deltafs revert' "
               "with --at -1 undoes it.",
    .example = "deltafs discard /mnt/etc\n"
               "deltafs discard /mnt --yes",
    .options = OPTIONS(OPTION_YES, OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .writes = true,
    .run = run_on_target_or_path,
    .on_volume = discard,
};
