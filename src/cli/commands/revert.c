/* revert: restores a path, or the whole tree, from a past version. */
#include <inttypes.h>

#include "src/cli/output/json.h"
#include "src/cli/parse/version.h"

static bool is_missing(struct tree *tree, const char *path)
{
    struct attr attr;
    int rc = tree_resolve(tree, path, &attr);

    return rc == -ENOENT || rc == -ENOTDIR;
}

static int revert_here(struct call *call)
{
    SCOPED_VIEW *source = NULL;
    struct volume_info before;
    struct volume_info after;

    TRY(call_view(call, "at", VERSION_NOW, &source));
    if (is_missing(view_tree(source), call->path) &&
        is_missing(volume_tree(call->volume), call->path))
        return fail(ENOENT, "%s exists neither now nor at that version", shown(call->subject).text);
    volume_describe(call->volume, &before);
    bool undoable = before.settings.history.kind != HISTORY_OFF;
    if (!undoable)
        TRY(call_confirm(call, "History is off, so this cannot be undone. Revert %s?",
                         shown(call->subject).text));
    TRY(history_restore(call->volume, source, call->path, EVENT_REVERT));
    TRY(volume_sync(call->volume));
    volume_describe(call->volume, &after);
    if (call_flag(call, "json"))
        return call_print_json(
            call, json_pack("{sI sI}", "version", after.version, "previous", before.version));
    if (undoable)
        report("reverted %s; --at %" PRIu64 " undoes that", shown(call->subject).text,
               before.version);
    return 0;
}

static int run_revert(struct call *call)
{
    if (!call_flag(call, "at"))
        return fail_usage(call, "say with --at which version to return to");
    return run_on_path_or_target(call);
}

const struct command command_revert = {
    .name = "revert",
    .group = GROUP_HISTORY,
    .summary = "return a file, a directory or the whole tree to an earlier version",
    .usage = "PATH|TARGET --at VERSION",
    .details = "Makes PATH what it was at VERSION: what was deleted since comes back, and what was "
               "created since goes. No data is copied. The revert is itself a version, so another "
               "revert undoes it.",
    .example = "deltafs revert /mnt/etc/hosts --at -1\n"
               "deltafs revert /mnt --at before-upgrade",
    .options = OPTIONS({"at", "VERSION", "the version to return to"}, OPTION_YES, OPTION_JSON,
                       OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .writes = true,
    .run = run_revert,
    .on_volume = revert_here,
};
