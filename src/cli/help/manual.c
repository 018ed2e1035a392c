/* The manual page. The build makes it from the same definitions as --help, so the two agree. */
#include "src/cli/help/help.h"
#include "src/cli/table.h"

/* Prints text as roff, with `separator` in place of each newline. */
static void print_roff(const char *text, const char *separator, FILE *out)
{
    for (const char *at = text; *at; at++) {
        if (*at == '.' && (at == text || at[-1] == '\n'))
            fputs("\\&.", out);
        else if (*at == '\n')
            fputs(at[1] ? separator : "", out);
        else if (*at == '\\')
            fputs("\\e", out);
        else if (*at == '-')
            fputs("\\-", out);
        else if (*at == '\'')
            fputs("\\(aq", out);
        else if (*at == '~')
            fputs("\\(ti", out);
        else
            fputc(*at, out);
    }
}

static void print_between(const char *before, const char *text, const char *after, FILE *out)
{
    fputs(before, out);
    print_roff(text, "\n.PP\n", out);
    fputs(after, out);
}

static void print_option(const struct cli_option *option, FILE *out)
{
    fputs(".TP\n", out);
    if (option->letter)
        fprintf(out, "\\fB\\-%c\\fR, ", option->letter);
    print_between("\\fB\\-\\-", option->name, "\\fR", out);
    if (option->value)
        print_between(" \\fI", option->value, "\\fR", out);
    print_between("\n", option->help, "\n", out);
}

static void print_command(const struct command *command, FILE *out)
{
    fprintf(out, ".SS \"%s: ", command->name);
    print_between("", command->summary, "\"\n", out);
    fprintf(out, "\\fBdeltafs %s\\fR", command->name);
    print_between(" ", command->usage, "\n", out);
    if (command->details)
        print_between(".PP\n", command->details, "\n", out);
    for (const struct cli_option *option = command->options; option && option->name; option++)
        print_option(option, out);
    fputs(".PP\nExample:\n.RS\n.EX\n", out);
    print_roff(command->example, "\n", out);
    fputs("\n.EE\n.RE\n", out);
}

static void print_topic(const struct topic *topic, FILE *out)
{
    fprintf(out, ".SH \"%s\"\n", topic->title);
    print_between("", topic->text, "\n", out);
}

void help_manual(FILE *out)
{
    fputs(".TH DELTAFS 1 \"\" \"deltafs " DELTAFS_VERSION
          "\" \"User Commands\"\n.nr HY 0\n.nh\n.ad l\n",
          out);
    print_between(".SH NAME\ndeltafs \\- ", help_tagline, "\n", out);
    fputs(".SH SYNOPSIS\n\\fBdeltafs\\fR \\fICOMMAND\\fR [\\fIARGUMENTS\\fR]\n", out);
    print_topic(&topics[0], out);
    for (enum command_group group = 0; group < GROUP_COUNT; group++) {
        fprintf(out, ".SH \"COMMANDS: %s\"\n", group_titles[group]);
        for (const struct command *const *each = commands; *each; each++) {
            if ((*each)->group == group)
                print_command(*each, out);
        }
    }
    for (const struct topic *topic = &topics[1]; topic->name; topic++)
        print_topic(topic, out);
    fputs(".SH \"SEE ALSO\"\n.BR fusermount3 (1),\n.BR fstab (5),\n.BR mount (8)\n", out);
}
