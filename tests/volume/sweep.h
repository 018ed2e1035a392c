/*
 * The power-cut sweep. A workload runs once; at each write, discard and sync a copy of the disk is
 * kept, and several states that a cut could leave are made from each copy and recovered. Each must
 * show what some step left, and none older than the last one that was acknowledged. The workload
 * itself is cut or killed now and then, so recovery is swept too, and runs on what earlier cuts
 * left.
 */
#pragma once

#include "tests/volume/step.h"

/* Syncs that a wrapper around the device swallows, to show that the sweep notices. */
enum sabotage {
    SABOTAGE_NONE,
    SABOTAGE_ONE_ASKED_SYNC, /* those of a single volume_sync() */
    SABOTAGE_OWN_SYNCS,      /* those that the volume makes unasked, to order its own writes */
};

struct sweep_totals {
    uint64_t states;
    uint64_t states_by_step[STEP_KINDS];
    uint64_t states_in_recovery;
    uint64_t states_with_reuse; /* cut after a fixed volume had written more than its size */
    uint64_t cuts;
};

int sweep_run(uint64_t seed, enum sabotage sabotage, struct sweep_totals *totals);
