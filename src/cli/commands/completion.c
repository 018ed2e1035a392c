/* Completion scripts, made from the table of commands. */
#include "src/cli/help/help.h"
#include "src/cli/table.h"

static void print_topics(const char *before, FILE *out)
{
    fputs(before, out);
    for (const struct topic *topic = topics; topic->name; topic++)
        fprintf(out, "%s%s", topic->name, topic[1].name ? " " : "");
}

static void print_bash(FILE *out)
{
    fputs("# bash completion for deltafs(1)\n"
          "_deltafs() {\n"
          "    local word=${COMP_WORDS[COMP_CWORD]} options= commands='",
          out);
    for (const struct command *const *each = commands; *each; each++)
        fprintf(out, "%s%s", (*each)->name, each[1] ? " " : "'\n");
    print_topics("    local topics='", out);
    fputs("'\n    case ${COMP_WORDS[1]} in\n", out);
    for (const struct command *const *each = commands; *each; each++) {
        fprintf(out, "    %s) options='", (*each)->name);
        for (const struct cli_option *option = (*each)->options; option && option->name; option++)
            fprintf(out, "--%s ", option->name);
        fputs("--help' ;;\n", out);
    }
    fputs("    esac\n"
          "    COMPREPLY=()\n"
          "    if [[ $word == -* ]]; then\n"
          "        mapfile -t COMPREPLY < <(compgen -W \"${options:---help --version}\" -- "
          "\"$word\")\n"
          "    elif [[ $COMP_CWORD == 1 ]]; then\n"
          "        mapfile -t COMPREPLY < <(compgen -W \"$commands\" -- \"$word\")\n"
          "    elif [[ ${COMP_WORDS[1]} == help ]]; then\n"
          "        mapfile -t COMPREPLY < <(compgen -W \"$commands $topics\" -- \"$word\")\n"
          "    fi\n"
          "}\n"
          "complete -o default -F _deltafs deltafs\n",
          out);
}

/* For the inside of a single-quoted specification. */
static void print_zsh_text(const char *text, FILE *out)
{
    for (; *text; text++) {
        if (*text == '\'')
            fputs("'\\'", out);
        else if (strchr("[]:\\", *text))
            fputc('\\', out);
        fputc(*text, out);
    }
}

static void print_zsh_option(const struct cli_option *option, FILE *out)
{
    const char *equals = option->value ? "=" : "";

    if (option->letter)
        fprintf(out, " \\\n        '*'{-%c,--%s%s}'[", option->letter, option->name, equals);
    else
        fprintf(out, " \\\n        '*--%s%s[", option->name, equals);
    print_zsh_text(option->help, out);
    fputc(']', out);
    if (option->value) {
        fputc(':', out);
        print_zsh_text(option->value, out);
        fputs(":_files", out);
    }
    fputc('\'', out);
}

static void print_zsh(FILE *out)
{
    fputs("#compdef deltafs\nlocal -a subcommands=(\n", out);
    for (const struct command *const *each = commands; *each; each++) {
        fprintf(out, "    '%s:", (*each)->name);
        print_zsh_text((*each)->summary, out);
        fputs("'\n", out);
    }
    print_topics(")\n(( CURRENT == 2 )) || subcommands+=(", out);
    fputs(")\n"
          "if (( CURRENT == 2 )) || [[ $words[2] == help && $PREFIX != -* ]]; then\n"
          "    _describe command subcommands\n"
          "    return\n"
          "fi\n"
          "shift words\n"
          "(( CURRENT-- ))\n"
          "case $words[1] in\n",
          out);
    for (const struct command *const *each = commands; *each; each++) {
        fprintf(out, "%s)\n    _arguments -S '--help[explain this command]'", (*each)->name);
        for (const struct cli_option *option = (*each)->options; option && option->name; option++)
            print_zsh_option(option, out);
        fputs(" \\\n        '*:file:_files' ;;\n", out);
    }
    fputs("esac\n", out);
}

static int run_completion(struct call *call)
{
    const char *shell = call->args.items[0];

    if (strcmp(shell, "bash") == 0)
        print_bash(call->out);
    else if (strcmp(shell, "zsh") == 0)
        print_zsh(call->out);
    else
        return fail_usage(call, "there is no completion for '%s'", shown(shell).text);
    return 0;
}

const struct command command_completion = {
    .name = "completion",
    .group = GROUP_HELP,
    .summary = "print a shell's completion script",
    .usage = "bash|zsh",
    .details = "Installing deltafs puts both scripts where the shells find them.",
    .example = "source <(deltafs completion bash)",
    .min_args = 1,
    .max_args = 1,
    .run = run_completion,
};
