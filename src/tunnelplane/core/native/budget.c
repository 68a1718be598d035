#include "budget.h"

static void destroy(Object *object) {
    object_release(((Budget *)object)->parent);
}

Budget *budget_new(Engine *engine, int64_t limit, Budget *parent) {
    Budget *budget = object_new(engine, sizeof *budget, destroy);
    budget->parent = parent ? object_retain(parent) : NULL;
    budget->limit = limit;
    budget->growth = growth_allowance_within(limit);
    return budget;
}

Budget *budget_key(Budget *budget) {
    while (budget->parent && budget->parent->parent)
        budget = budget->parent;
    return budget->parent ? budget : NULL;
}

void budget_charge(Budget *budget, int64_t amount) {
    for (; budget; budget = budget->parent) {
        budget->used += amount;
        if (amount > 0 && MAX(budget->used - budget->retained, budget->retained) > budget->limit)
            event_wake(budget, &budget->wake_waiting);
    }
}

void budget_update(Budget *budget, size_t *charged, size_t size) {
    budget_charge(budget, (int64_t)size - (int64_t)*charged);
    *charged = size;
}

void budget_update_retained(Budget *budget, size_t *charged, size_t size) {
    budget->retained += (int64_t)size - (int64_t)*charged;
    budget_update(budget, charged, size);
}

/* With less than ACK_THRESHOLD under way, a sender would wait for the delayed ack. */
size_t budget_most_retained(const Budget *budget) {
    return budget->retained > budget->limit / 2 ? ACK_THRESHOLD : MAX_QUEUED_BYTES;
}
