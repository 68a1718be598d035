/* Whose data leaves a stream next, as core/portable/turns.py describes it. */
#pragma once

#include "budget.h"
#include "table.h"

typedef struct Outlet Outlet;

/* Those who wait for a turn: newcomers, and those who have had one and want more. */
typedef struct {
    Node fresh, old;
    size_t fresh_share; /* what newcomers may send before the next old member's turn */
} Line;

/* One caller's outlets on one stream. It lasts as long as any of them. */
typedef struct {
    Entry entry;
    size_t references;
    Node node; /* in the stream's line, while an outlet waits */
    Line outlets;
} Share;

/* A stream's callers, by budget, and the line of those who have data. */
typedef struct {
    Table shares;
    Line line;
} Turns;

void turns_init(Turns *turns);
bool turns_are_waiting(const Turns *turns);
Share *share_open(Turns *turns, const Budget *budget);
void share_release(Turns *turns, Share *share);

/* An outlet that waits is held by a reference. */
void turns_join(Turns *turns, Outlet *outlet);
void turns_leave(Outlet *outlet);
/* An outlet must be waiting for these two. */
Outlet *turns_any(const Turns *turns);
/* One caller's turn. No message begins once `leaving` holds `room`. */
void turns_give(Turns *turns, Queue *leaving, size_t room, size_t turn);
