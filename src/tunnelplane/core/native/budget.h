/* The memory that an owner makes us hold, as core/pump.py describes it. */
#pragma once

#include "credit.h"
#include "engine.h"

/* A count of bytes and its limit. Each charge also counts in the parent. */
typedef struct Budget {
    Object object;
    struct Budget *parent;
    int64_t used, limit;
    int64_t retained; /* the part of `used` that is kept for resumes */
    GrowthAllowance growth;
    bool wake_waiting;
    Place place; /* for the links of a key's budget */
} Budget;

/* `parent` may be NULL. */
Budget *budget_new(Engine *engine, int64_t limit, Budget *parent);
/* The budget of its key, which is just below the topmost. NULL for the topmost itself. */
Budget *budget_key(Budget *budget);
void budget_charge(Budget *budget, int64_t amount);
/* These charge the difference between a queue's `size` and what it was last `charged`. */
void budget_update(Budget *budget, size_t *charged, size_t size);
void budget_update_retained(Budget *budget, size_t *charged, size_t size);
/* The most that one endpoint may now keep for a resume. */
size_t budget_most_retained(const Budget *budget);
