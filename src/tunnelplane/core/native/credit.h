/* Credit for one direction of a tunnel, as core/credit.py defines it. No I/O. */
#pragma once

#include "message.h"

/* The sending side of a tunnel's credit. */
typedef struct {
    uint64_t sent, limit;
    bool fin_acked, stalled;
    double stalled_since, stalled_total;
} Sender;

Sender sender_new(void);
uint64_t sender_available(const Sender *sender);
void sender_spend(Sender *sender, size_t amount, double now);
void sender_take_ack(Sender *sender, const Ack *ack, double now);
double sender_stalled_seconds(const Sender *sender, double now);

/* How much the windows of one caller's tunnels may still grow: the lesser of the two. */
typedef struct {
    int64_t left, unreserved;
} GrowthAllowance;

GrowthAllowance growth_allowance_within(int64_t limit);

/* The receiving side of a tunnel's credit. */
typedef struct {
    uint64_t received, limit, window;
    uint64_t consumed; /* delivered or, for datagrams, dropped */
    uint64_t turn_limit;
    double turn_start, shortest_turn;
    GrowthAllowance *allowance; /* NULL once released */
} Receiver;

Receiver receiver_new(GrowthAllowance *allowance);
bool receiver_has_room(const Receiver *receiver, size_t amount, bool strict);
/* Says whether an ack is due. */
bool receiver_consume(Receiver *receiver, uint64_t amount, double now);
Ack receiver_make_ack(Receiver *receiver, double now);
void receiver_release(Receiver *receiver);
