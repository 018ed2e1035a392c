/* clean and dump. */
#include "delta/upkeep.h"
#include "src/cli/output/json.h"
#include "src/cli/table.h"

static int clean(struct call *call)
{
    struct volume_usage before;
    struct volume_usage after;

    TRY(volume_usage(call->volume, &before));
    TRY(volume_clean(call->volume));
    TRY(volume_usage(call->volume, &after));
    if (call_flag(call, "json"))
        return call_print_json(call, json_pack("{sI sI}", "disk_bytes_before",
                                               (json_int_t)before.disk_bytes, "disk_bytes",
                                               (json_int_t)after.disk_bytes));
    fprintf(call->out, "%s occupies %s; it was %s\n", shown(call->volume_name).text,
            shown_size(after.disk_bytes).text, shown_size(before.disk_bytes).text);
    return 0;
}

const struct command command_clean = {
    .name = "clean",
    .group = GROUP_UPKEEP,
    .summary = "compact a volume now and give the space back",
    .usage = "TARGET [--json]",
    .details = "Drops the history that is past its limit, stores rewritten files as deltas, "
               "compresses, and returns what is free to the host's filesystem. A mount does this "
               "by itself in the background, as needed.",
    .example = "deltafs clean /mnt",
    .options = OPTIONS(OPTION_JSON, OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .writes = true,
    .run = run_on_target,
    .on_volume = clean,
};

static int dump(struct call *call)
{
    return volume_dump(call->volume, call->out);
}

const struct command command_dump = {
    .name = "dump",
    .group = GROUP_UPKEEP,
    .summary = "print a volume's log as text",
    .usage = "TARGET",
    .details = "Prints the checkpoint, the segments and the events that are kept, for debugging. "
               "The form follows the volume format, and may change with it.",
    .example = "deltafs dump vm.dfs | less",
    .options = OPTIONS(OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .run = run_on_target,
    .on_volume = dump,
};
