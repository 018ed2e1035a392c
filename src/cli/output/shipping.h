/* freeze --surrogate: starting the surrogate, falling back when it fails, and the report. */
#pragma once

#include "freeze/ship/ship.h"
#include "src/cli/output/json.h"

struct shipping {
    struct ship_report report;
    uint64_t link_bytes;
    struct error fallback; /* why the ordinary freeze took over, if it did */
};

int call_ship(struct call *call, const struct freeze_options *options,
              struct publish_result *result, struct shipping *shipping);
/* NULL if memory runs out. */
json_t *json_shipping(const struct shipping *shipping);
void report_shipping(const struct shipping *shipping);
