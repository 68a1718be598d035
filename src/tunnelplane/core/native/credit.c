#include "credit.h"

#define TURN_TOLERANCE 1.5
#define LONGEST_TURN_SECONDS 2.0

Sender sender_new(void) {
    return (Sender){.limit = INITIAL_WINDOW};
}

uint64_t sender_available(const Sender *sender) {
    return sender->limit > sender->sent ? sender->limit - sender->sent : 0;
}

void sender_spend(Sender *sender, size_t amount, double now) {
    sender->sent += amount;
    if (sender->sent == sender->limit) {
        sender->stalled = true;
        sender->stalled_since = now;
    }
}

void sender_take_ack(Sender *sender, const Ack *ack, double now) {
    sender->limit =
        ack->limit ? MAX(sender->limit, ack->limit) : saturating_add(sender->limit, ack->credits);
    sender->fin_acked |= ack->fin;
    if (sender->stalled && sender_available(sender)) {
        sender->stalled_total = sender_stalled_seconds(sender, now);
        sender->stalled = false;
    }
}

double sender_stalled_seconds(const Sender *sender, double now) {
    return sender->stalled_total + (sender->stalled ? now - sender->stalled_since : 0);
}

GrowthAllowance growth_allowance_within(int64_t limit) {
    return (GrowthAllowance){MIN(limit / 2, MAX(limit / 8, (int64_t)MAX_WINDOW)), limit};
}

static void allow_growth(GrowthAllowance *allowance, int64_t amount) {
    allowance->left += amount;
    allowance->unreserved += amount;
}

Receiver receiver_new(GrowthAllowance *allowance) {
    return (Receiver){.limit = INITIAL_WINDOW,
                      .window = INITIAL_WINDOW,
                      .shortest_turn = LONGEST_TURN_SECONDS,
                      .allowance = allowance};
}

bool receiver_has_room(const Receiver *receiver, size_t amount, bool strict) {
    uint64_t ceiling = strict ? receiver->limit : receiver->consumed + MAX_QUEUED_BYTES;
    return receiver->received + amount <= ceiling;
}

static void end_turn(Receiver *receiver, double turn) {
    receiver->turn_limit = 0;
    receiver->shortest_turn = MIN(receiver->shortest_turn, turn);
    bool reader_keeps_up = receiver->received - receiver->consumed <= receiver->window / 4;
    if (receiver->allowance && reader_keeps_up &&
        turn <= MIN(receiver->shortest_turn * TURN_TOLERANCE, LONGEST_TURN_SECONDS)) {
        uint64_t growth = MIN(receiver->window, MAX_WINDOW - receiver->window);
        int64_t room = MIN(receiver->allowance->left, receiver->allowance->unreserved);
        growth = MIN(growth, (uint64_t)MAX(room, 0));
        allow_growth(receiver->allowance, -(int64_t)growth);
        receiver->window += growth;
    }
}

bool receiver_consume(Receiver *receiver, uint64_t amount, double now) {
    receiver->consumed += amount;
    if (receiver->turn_limit && receiver->consumed >= receiver->turn_limit)
        end_turn(receiver, now - receiver->turn_start);
    return receiver->consumed + receiver->window - receiver->limit >= ACK_THRESHOLD;
}

Ack receiver_make_ack(Receiver *receiver, double now) {
    uint64_t granted = receiver->consumed + receiver->window - receiver->limit;
    receiver->limit += granted;
    if (!receiver->turn_limit) {
        receiver->turn_limit = receiver->limit;
        receiver->turn_start = now;
    }
    return (Ack){.credits = (uint32_t)MIN(granted, UINT32_MAX),
                 .limit = receiver->limit,
                 .delivered = receiver->consumed};
}

void receiver_release(Receiver *receiver) {
    if (receiver->allowance)
        allow_growth(receiver->allowance, (int64_t)(receiver->window - INITIAL_WINDOW));
    receiver->allowance = NULL;
}
