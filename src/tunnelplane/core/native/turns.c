#include "turns.h"

#include "outlet.h"

static void line_init(Line *line) {
    list_init(&line->fresh);
    list_init(&line->old);
}

static bool line_empty(const Line *line) {
    return list_empty(&line->fresh) && list_empty(&line->old);
}

static bool fresh_is_next(const Line *line) {
    return list_empty(&line->old) || (line->fresh_share && !list_empty(&line->fresh));
}

static Node *line_first(const Line *line) {
    return fresh_is_next(line) ? line->fresh.next : line->old.next;
}

static void line_count(Line *line, bool fresh, size_t sent, size_t turn) {
    if (fresh)
        line->fresh_share -= MIN(sent, line->fresh_share);
    else
        line->fresh_share = MAX(sent, turn);
}

static void line_send_back(Line *line, Node *node) {
    node_remove(node);
    list_append(&line->old, node);
}

void turns_init(Turns *turns) {
    line_init(&turns->line);
}

bool turns_are_waiting(const Turns *turns) {
    return !line_empty(&turns->line);
}

Share *share_open(Turns *turns, const Budget *budget) {
    Bytes key = {(const uint8_t *)&budget, sizeof budget};
    Share *share = (Share *)table_find(&turns->shares, key);
    if (!share) {
        share = table_add(&turns->shares, key, sizeof *share);
        line_init(&share->outlets);
    }
    share->references++;
    return share;
}

void share_release(Turns *turns, Share *share) {
    if (!--share->references)
        table_delete(&turns->shares, &share->entry);
}

void turns_join(Turns *turns, Outlet *outlet) {
    Share *share = outlet->share;
    object_retain(outlet);
    list_append(&share->outlets.fresh, &outlet->sending);
    if (!node_listed(&share->node))
        list_append(&turns->line.fresh, &share->node);
}

void turns_leave(Outlet *outlet) {
    if (!node_listed(&outlet->sending))
        return;
    node_remove(&outlet->sending);
    outlet->deficit = 0;
    if (line_empty(&outlet->share->outlets))
        node_remove(&outlet->share->node);
    object_release(outlet);
}

Outlet *turns_any(const Turns *turns) {
    Share *share = CONTAINER(line_first(&turns->line), Share, node);
    return CONTAINER(line_first(&share->outlets), Outlet, sending);
}

/* Grants the next outlet `left` bytes, and returns how many of them it did not need. */
static size_t serve_outlet(Line *line, Queue *leaving, size_t room, size_t left, size_t turn) {
    bool fresh = fresh_is_next(line);
    Outlet *outlet = object_retain(CONTAINER(line_first(line), Outlet, sending));
    size_t before = leaving->size;
    outlet->deficit += (int64_t)left;
    while (outlet->deficit > 0 && leaving->size < room) {
        size_t size = outlet_next_size(outlet, turn);
        if (!size || size > (size_t)outlet->deficit + turn)
            break;
        outlet->deficit -= (int64_t)size;
        outlet_give_message(outlet, leaving);
        if (!outlet->queue.size)
            break;
    }
    size_t sent = leaving->size - before, unused = 0;
    line_count(line, fresh, sent, turn);
    if (!outlet->queue.size) {
        unused = left - MIN(sent, left);
        outlet_on_empty(outlet);
    } else if (leaving->size >= room) {
        outlet->deficit = MIN(outlet->deficit, 0);
    }
    if (node_listed(&outlet->sending))
        line_send_back(line, &outlet->sending);
    object_release(outlet);
    return unused;
}

void turns_give(Turns *turns, Queue *leaving, size_t room, size_t turn) {
    bool fresh = fresh_is_next(&turns->line);
    Share *share = CONTAINER(line_first(&turns->line), Share, node);
    share->references++;
    size_t before = leaving->size;
    for (size_t left = turn; left && leaving->size < room && !line_empty(&share->outlets);)
        left = serve_outlet(&share->outlets, leaving, room, left, turn);
    line_count(&turns->line, fresh, leaving->size - before, turn);
    if (node_listed(&share->node))
        line_send_back(&turns->line, &share->node);
    share_release(turns, share);
}
