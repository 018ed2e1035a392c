/* Help on a terminal and the manual page, both made from the table of commands. */
#pragma once

#include "src/cli/command.h"

/* What belongs to no single command. */
struct topic {
    const char *name;
    const char *title; /* of its section in the manual */
    const char *text;  /* paragraphs, separated by "\n" */
};

/* Ends with an empty one. */
extern const struct topic topics[];
extern const char help_tagline[];

void help_overview(FILE *out);
void help_usage(const struct command *command, FILE *out);
void help_command(const struct command *command, FILE *out);
void help_topic(const struct topic *topic, FILE *out);
/* deltafs(1), as roff. */
void help_manual(FILE *out);
