/* An ordered queue to a stream, for one id. */
#pragma once

#include "stream.h"

/* As in core/pump.py. */
typedef enum {
    FRAMING_STREAM,
    FRAMING_DATAGRAM,
    FRAMING_REQUEST_BODY,
    FRAMING_RESPONSE_BODY,
} Framing;

static inline FrameType frame_type_of(Framing framing) {
    return framing == FRAMING_REQUEST_BODY    ? FRAME_REQUEST_CHUNK
           : framing == FRAMING_RESPONSE_BODY ? FRAME_RESPONSE_CHUNK
                                              : FRAME_DATA;
}

/* One id's encoded messages and its merged ack, waiting for their turns on a stream. */
struct Outlet {
    Object object;
    Stream *stream;
    Budget *budget;
    Endpoint *source; /* asked for data when the outlet's turn comes and it has none */
    Framing framing;
    bool splits;          /* it cuts frames that are larger than a turn */
    Node acking, sending; /* in the stream's lines, each of which holds a reference */
    Share *share;
    int64_t deficit; /* what its turns have granted and it has not sent */
    Ack ack;
    bool first_has_left; /* the first message, which no ack may overtake */
    bool ack_follows_first, first_stays_whole;
    Queue queue;
    size_t messages;
    size_t charged; /* the queue's size, less the messages' prefixes */
    uint64_t frames_sent;
    Bytes id;
};

Outlet *outlet_new(Stream *stream, Bytes id, Framing framing, Budget *budget);
void outlet_send(Outlet *outlet, Bytes message);
/* It sets the frame's type, id and seq. */
void outlet_send_data(Outlet *outlet, Frame frame);
void outlet_send_ack(Outlet *outlet, const Ack *ack);
void outlet_ask_for_turn(Outlet *outlet);
void outlet_discard(Outlet *outlet);

/* For the stream, when the outlet's turn has come. */
void outlet_give_ack(Outlet *outlet, Queue *leaving);
/* Readies the next message and returns its size, or 0 if there is none. */
size_t outlet_next_size(Outlet *outlet, size_t turn);
void outlet_give_message(Outlet *outlet, Queue *leaving);
/* It leaves the line, and its source may make it join again. */
void outlet_on_empty(Outlet *outlet);
