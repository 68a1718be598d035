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
    Node acking, sending; /* in the stream's lists, each of which holds a reference */
    Ack ack;
    bool first_has_left; /* the first message, which no ack may overtake */
    bool ack_follows_first;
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
void outlet_give_data(Outlet *outlet, Queue *leaving, size_t room);
