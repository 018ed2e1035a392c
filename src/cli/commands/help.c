/* help: explains a command or a topic, or prints the manual page. */
#include "src/cli/help/help.h"
#include "src/cli/table.h"

static int explain(struct call *call, const char *name)
{
    const struct command *command;

    for (const struct topic *topic = topics; topic->name; topic++) {
        if (strcmp(topic->name, name) == 0) {
            help_topic(topic, call->out);
            return 0;
        }
    }
    int rc = command_find(name, &command);
    if (rc)
        return fail_usage(call, "%s", error_text(rc));
    help_command(command, call->out);
    return 0;
}

static int run_help(struct call *call)
{
    if (call->args.count)
        return explain(call, call->args.items[0]);
    if (call_flag(call, "manual"))
        help_manual(call->out);
    else
        help_overview(call->out);
    return 0;
}

const struct command command_help = {
    .name = "help",
    .group = GROUP_HELP,
    .summary = "explain a command or a topic",
    .usage = "[COMMAND|TOPIC] [--manual]",
    .details = "Without an argument, lists the commands and the topics. 'deltafs --version' prints "
               "the program's version.",
    .example = "deltafs help mount\n"
               "deltafs help versions",
    .options = OPTIONS({"manual", NULL, "print the manual page, as roff"}),
    .max_args = 1,
    .run = run_help,
};
