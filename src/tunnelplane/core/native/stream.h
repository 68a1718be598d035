/* One gRPC stream. stream.c cuts what arrives into messages and chooses what leaves next;
 * dispatch.c gives each message to a route, an endpoint or Python.
 *
 * A stream first ends on the wire. It is retired, and its ids are given up, only when Python has
 * seen everything that came before that end. */
#pragma once

#include "link.h"
#include "message.h"
#include "turns.h"

typedef struct Endpoint Endpoint;
typedef struct Pipe Pipe;

/* A stream that ends with this detail does not call its handler's `on_end`. */
#define QUIET_END ""

/* One gRPC stream on a link, or one stream of plain bytes on a raw link. */
struct Stream {
    Object object;
    Link *link;
    Node node; /* in the link's list, until it ends */
    uint32_t id;
    bool retired;
    bool muted; /* Python wants no more of its messages */

    bool awaits_login; /* at a gRPC server, until it is admitted */
    bool declined;     /* its answer is plain HTTP */
    bool lingers;      /* once answered, it waits for the request's end */
    size_t login_bytes;
    uint64_t content_length, received; /* the first is UINT64_MAX if the request names none */
    double heard_at;

    bool has_headers, peer_finished;
    uint8_t prefix[MESSAGE_PREFIX_BYTES];
    size_t prefix_size, message_size, max_message_size;
    size_t our_window, window_owed;
    Blob *message; /* if it comes in pieces */
    Table claims;
    size_t unusual_waiting; /* unusual messages have unknown ids, so all frames wait for them */

    bool can_queue, headers_sent, finished;
    Queue control, leaving;
    Node acking; /* outlets, in the order of their turns */
    Turns turns;
    Blob *trailers; /* from `finish` until they leave */
    int64_t window_change;

    Budget *budget; /* for what it holds itself, or NULL */
    size_t charged;
    size_t waiting_bytes; /* of the messages that wait for Python */
    uint64_t messages_begun;

    /* For a raw stream. What it holds is still delivered after a clean end. */
    Pipe *pipe;
    Queue held;
    bool sent_all; /* its pipe has read an EOF, or the peer wants no more */
};

Stream *stream_new(Link *link, uint32_t id);
/* A client's request. The caller gets a reference. */
Stream *stream_open(Link *link, Bytes headers);
void stream_send_headers(Stream *stream, Bytes block);
void stream_send(Stream *stream, Bytes message);
/* `response` stands in for `trailers` if no headers have been sent. */
void stream_finish(Stream *stream, Bytes trailers, Bytes response);
void stream_charge_to(Stream *stream, Budget *budget);
void stream_update_charge(Stream *stream);
void stream_reset(Stream *stream);
void stream_admit(Stream *stream);
void stream_decline(Stream *stream, Bytes headers, Bytes body);
/* Resets it for a malformed header block, even if that block has ended it. */
void stream_reject(Stream *stream);
/* Ends our side of a raw stream, and leaves the peer's open. */
void stream_half_close(Stream *stream);
void stream_widen_window(Stream *stream);
void stream_return_window(Stream *stream, size_t size);

void stream_receive_headers(Stream *stream, Bytes block, Blob *blob, bool end_stream);
/* A DATA frame of `length` bytes is about to arrive. */
void stream_begin_data(Stream *stream, size_t length);
void stream_receive(Stream *stream, Bytes bytes);
void stream_receive_end(Stream *stream, Bytes trailers, Blob *blob);
void stream_receive_reset(Stream *stream, uint32_t error);
/* Writes about `room` bytes if it has them, and returns how many. */
size_t stream_transmit(Stream *stream, size_t room);
void stream_end(Stream *stream, const char *detail);
/* Ends it with RST_STREAM. */
void stream_abort(Stream *stream, Http2Error error, const char *detail);

static inline Direction stream_sends(const Stream *stream) {
    return stream->link->is_server ? DOWNSTREAM : UPSTREAM;
}

static inline size_t stream_turn(const Stream *stream) {
    return stream->link->transport.pace.turn;
}

typedef struct Route Route;

/* A stream's record of one id: the route or endpoint that takes its frames, and how many of its
 * messages Python has yet to handle. */
typedef struct {
    Entry entry;
    Stream *stream;
    Route *route;
    Endpoint *endpoint;
    size_t waiting;
} Claim;

/* A cached bypass decision: one id's frames go from a stream straight to an outlet. */
struct Route {
    Object object;
    Claim *claim; /* NULL once it is removed */
    Outlet *outlet;
    Node moved;
    uint64_t capacity, max_bytes;
    /* Written under the lock and read without it, since a poll reads those of many routes. */
    _Atomic uint64_t data_frames, ack_frames, payload_bytes, last_size;
    _Atomic bool fin;
};

bool id_is_taken(const Stream *stream, Bytes id);
Claim *claim_open(Stream *stream, Bytes id);
void claim_close_if_unused(Claim *claim);
void claims_retire(Stream *stream);

Route *route_new(Stream *stream, Bytes id, Outlet *outlet, uint64_t capacity, uint64_t max_bytes);
void route_remove(Route *route);

/* `owner` holds the message, or is NULL. */
void dispatch(Stream *stream, Bytes message, Blob *owner);
/* Offers a message whose turn has come to its route or endpoint, and says whether it was taken. */
bool dispatch_now(Stream *stream, Bytes message, Blob *owner);
