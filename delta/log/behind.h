/*
 * A wrapper that lets a thread write whole segments to a device while the next ones are being
 * filled. It keeps the device's contract: reads see every write, and a sync covers all before it.
 * A write that fails stays queued, and fails the next call that needs it done.
 */
#pragma once

#include "delta/log/device.h"

/* Replaces a device with the wrapper, which then owns it. On failure nothing has changed. */
int device_write_behind(struct device **device);
/* Writes what a device has queued, if it is such a wrapper. Unlike a sync, it may be tried again.
 */
int device_drain(struct device *device);
