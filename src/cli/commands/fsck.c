#include "delta/upkeep.h"
#include "src/cli/json.h"
#include "src/cli/setup.h"
#include "src/cli/table.h"

struct findings {
    struct call *call;
    size_t count;
    json_t *list; /* with --json */
    bool incomplete;
};

static void findings_free(struct findings *findings)
{
    json_decref(findings->list);
}

#define SCOPED_FINDINGS SCOPED(findings_free) struct findings

static void note_problem(void *context, const char *path, const char *problem)
{
    struct findings *findings = context;
    struct call *call = findings->call;

    findings->count++;
    if (path && !*path)
        path = ".";
    if (call_flag(call, "json")) {
        json_t *item = json_pack("{so so}", "path", path ? json_text(path) : json_null(), "problem",
                                 json_text(problem));
        findings->incomplete |= json_push(findings->list, item) != 0;
    } else if (path) {
        fprintf(call->out, "%s: %s\n", shown(path).text, problem);
    } else {
        fprintf(call->out, "%s\n", problem);
    }
}

static int print_findings(struct findings *findings)
{
    struct call *call = findings->call;

    if (findings->incomplete)
        return fail_memory();
    if (call_flag(call, "json"))
        return call_print_json(call, json_pack("{sO}", "problems", findings->list));
    if (!findings->count)
        fprintf(call->out, "%s: no problems\n", shown(call->subject).text);
    return 0;
}

static int give_verdict(struct findings *findings)
{
    TRY(print_findings(findings));
    if (!findings->count)
        return 0;
    return fail(EIO, "%s has %zu problem%s; --salvage NEW copies all that is readable",
                shown(findings->call->subject).text, findings->count,
                findings->count == 1 ? "" : "s");
}

static int check_mounted(struct call *call)
{
    SCOPED_FINDINGS findings = {call, .list = json_array()};

    if (call_flag(call, "salvage"))
        return fail(EBUSY, "%s is mounted; unmount it, and salvage the volume file",
                    shown(call->subject).text);
    TRY(volume_check(call->volume, note_problem, &findings));
    return give_verdict(&findings);
}

static int salvage(struct findings *findings, struct device *device, const char *to)
{
    struct call *call = findings->call;
    SCOPED_BLANK blank = {0};

    TRY(blank_open(call, to, &blank));
    TRY(volume_salvage(device, &call->access, blank.claim.device, note_problem, findings));
    blank.keep = true;
    TRY(print_findings(findings));
    report("all that was readable is now in %s", shown(to).text);
    return 0;
}

/* A volume file is checked as a device, since it may be too damaged to open. */
static int run_fsck(struct call *call)
{
    SCOPED_FINDINGS findings = {call, .list = json_array()};
    SCOPED_CLAIM claim = {0};

    call->subject = call->args.items[0];
    if (is_file_or_device(call->subject))
        TRY(target_claim(call->subject, DEVICE_READ, &claim));
    if (!claim.device)
        return run_on_target(call);
    if (call_flag(call, "salvage"))
        return salvage(&findings, claim.device, call_option(call, "salvage"));
    TRY(volume_check_device(claim.device, &call->access, note_problem, &findings));
    return give_verdict(&findings);
}

const struct command command_fsck = {
    .name = "fsck",
    .group = GROUP_UPKEEP,
    .summary = "check a volume, or salvage a damaged one",
    .usage = "TARGET [--salvage NEW] [--json]",
    .details = "Checks every checksum and invariant, names the paths that are affected, and exits "
               "with 1 if there is a problem. It never writes to TARGET. A crash needs no fsck: "
               "mounting recovers by itself.\n"
               "--salvage copies all that is readable to a new volume. Lost ranges become holes, "
               "and are listed.",
    .example = "deltafs fsck vm.dfs\n"
               "deltafs fsck vm.dfs --salvage rescued.dfs",
    .options = OPTIONS({"salvage", "NEW", "copy all that is readable to a new volume"}, OPTION_JSON,
                       OPTIONS_ACCESS),
    .min_args = 1,
    .max_args = 1,
    .run = run_fsck,
    .on_volume = check_mounted,
};
