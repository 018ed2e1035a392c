#include "src/cli/table.h"

#define COMMAND_ADDRESS(name) &command_##name,
const struct command *const commands[] = {EACH_COMMAND(COMMAND_ADDRESS) NULL};

const char *const group_titles[GROUP_COUNT] = {
    [GROUP_MOUNT] = "Volumes and mounts",
    [GROUP_BASE] = "Bases and stores",
    [GROUP_CHANGES] = "Keeping or dropping changes",
    [GROUP_HISTORY] = "History",
    [GROUP_TRANSPORT] = "Moving changes",
    [GROUP_UPKEEP] = "Cache and upkeep",
    [GROUP_HELP] = "Help",
};

enum {
    WORD_MAX = 32
};

/* Insertions, deletions, substitutions and swaps of neighbours, for words below WORD_MAX. */
static size_t edit_distance(struct span a, struct span b)
{
    size_t cost[WORD_MAX][WORD_MAX];

    for (size_t i = 0; i <= a.size; i++) {
        for (size_t j = 0; j <= b.size; j++) {
            if (i == 0 || j == 0) {
                cost[i][j] = i + j;
                continue;
            }
            cost[i][j] = min_u64(min_u64(cost[i - 1][j], cost[i][j - 1]) + 1,
                                 cost[i - 1][j - 1] + (a.data[i - 1] != b.data[j - 1]));
            if (i > 1 && j > 1 && a.data[i - 1] == b.data[j - 2] && a.data[i - 2] == b.data[j - 1])
                cost[i][j] = min_u64(cost[i][j], cost[i - 2][j - 2] + 1);
        }
    }
    return cost[a.size][b.size];
}

void suggestion_consider(struct suggestion *suggestion, const char *known)
{
    struct span typed = span_of_string(suggestion->typed);
    struct span word = span_of_string(known);

    if (typed.size >= WORD_MAX || word.size >= WORD_MAX)
        return;
    bool abbreviates = typed.size >= 3 && span_starts_with(word, typed);
    size_t distance = abbreviates ? 1 : edit_distance(typed, word);
    if (distance > (typed.size > 4 ? 2 : 1))
        return;
    if (!suggestion->best || distance < suggestion->distance) {
        suggestion->best = known;
        suggestion->distance = distance;
    }
}

int command_find(const char *name, const struct command **command)
{
    struct suggestion suggestion = {name};

    for (const struct command *const *each = commands; *each; each++) {
        if (strcmp((*each)->name, name) == 0) {
            *command = *each;
            return 0;
        }
        suggestion_consider(&suggestion, (*each)->name);
    }
    if (suggestion.best)
        return fail(EINVAL, "there is no command '%s'; did you mean '%s'?", shown(name).text,
                    suggestion.best);
    return fail(EINVAL, "there is no command '%s'; 'deltafs help' lists them", shown(name).text);
}
