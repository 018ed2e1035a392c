/* Matches an invocation's first word against --allow. */
#include "src/surrogate/allow.h"

#include <stdio.h>

static bool find_on_path(const char *name, const char *search_path, char program[PATH_MAX])
{
    for (const char *dir = search_path; *dir;) {
        int length = (int)strcspn(dir, ":");

        if (*dir == '/' && snprintf(program, PATH_MAX, "%.*s/%s", length, dir, name) < PATH_MAX &&
            access(program, X_OK) == 0)
            return true;
        dir += length + (dir[length] == ':');
    }
    return false;
}

static const char *last_part(const char *path)
{
    const char *slash = strrchr(path, '/');

    return slash ? slash + 1 : path;
}

/* A bare name and an absolute path cover each other; what runs is always the entry's file. */
static bool covers(const char *entry, const char *word)
{
    if ((strchr(entry, '/') && *entry != '/') || (strchr(word, '/') && *word != '/'))
        return strcmp(entry, word) == 0;
    return strcmp(last_part(entry), last_part(word)) == 0;
}

/* These would make the loader run the client's code in an allowed program's place. */
static int check_environment(const struct invocation *invocation)
{
    STRING_EACH (variable, invocation->environment)
        if (strncmp(variable, "LD_", 3) == 0 || strncmp(variable, "GCONV_PATH=", 11) == 0)
            return fail(EPERM, "a replay may not set %.*s", (int)strcspn(variable, "="), variable);
    return 0;
}

int allow_resolve(const char *const *allowed, const char *search_path,
                  const struct invocation *invocation, char program[PATH_MAX])
{
    const char *word = (const char *)invocation->arguments.data;

    TRY(check_environment(invocation));
    for (; *allowed; allowed++) {
        if (!covers(*allowed, word))
            continue;
        if (strchr(*allowed, '/'))
            snprintf(program, PATH_MAX, "%s", *allowed);
        else if (!find_on_path(*allowed, search_path, program))
            return fail(ENOENT, "the surrogate has no %s on its PATH", *allowed);
        return 0;
    }
    return fail(EPERM, "its operator has not allowed it; start the surrogate with --allow %s",
                word);
}
