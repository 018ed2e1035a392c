/* Applies a stream from stdin. */
#include <inttypes.h>

#include "freeze/stream/stream.h"
#include "src/cli/output/json.h"
#include "src/cli/table.h"

static int receive_on_volume(struct call *call)
{
    struct fd_flow in = flow_on(call->in_fd);
    struct stream_totals totals;
    struct volume_info info;

    if (call->in_is_terminal)
        return fail_usage(call, "a stream comes on stdin; pipe it from send, or redirect a file");
    int rc = stream_receive(call->volume, &in.source, NULL, &totals);
    if (rc)
        return fail_in(rc, "%s", shown(call->subject).text);
    volume_describe(call->volume, &info);
    if (call_flag(call, "json"))
        return call_print_json(call, json_pack("{sIsIsI}", "version", (json_int_t)info.version,
                                               "inodes", (json_int_t)totals.inodes, "stream_bytes",
                                               (json_int_t)totals.stream_bytes));
    report("received %s with changes to %" PRIu64 " inodes, as version %" PRIu64,
           shown_size(totals.stream_bytes).text, totals.inodes, info.version);
    return 0;
}

const struct command command_receive = {
    .name = "receive",
    .group = GROUP_TRANSPORT,
    .summary = "apply a stream of changes from stdin",
    .usage = "TARGET",
    .details =
        "TARGET must be in the state that the stream starts from: a new volume on the same base, a "
        "clone of that version, or a volume that has received the stream before this one, and not "
        "changed since.\n"
        "The whole stream becomes one version, which 'revert' can undo. One that is cut, damaged "
        "or meant for another state is refused, and nothing changes.",
    .example = "deltafs init vm.dfs --base s3://images/debian\n"
               "deltafs receive vm.dfs < changes.stream",
    .options = OPTIONS(OPTION_JSON, OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .writes = true,
    .reads_input = true,
    .run = run_on_target,
    .on_volume = receive_on_volume,
};
