/* One end of a tunnel. endpoint.c has credit, offsets, half-close and resume, with no I/O;
 * socket.c carries a byte stream's socket, and port.c carries datagrams. */
#pragma once

#include "credit.h"
#include "outlet.h"

/* As in core/pump.py, where a running endpoint has None. */
typedef enum {
    RUNNING = -1,
    ENDING_FINISHED,
    ENDING_SOCKET_ERROR,
    ENDING_BYTE_LIMIT,
    ENDING_GAP,
    ENDING_VIOLATION,
} Ending;

/* The settings of an endpoint, as in core/pump.py. */
typedef struct {
    Framing framing;
    bool wait_for_credit, retain;
    uint64_t max_bytes, max_datagram_bytes;
} EndpointOptions;

/* The functions by which an endpoint uses its kind of socket. */
typedef struct {
    void (*deliver)(Endpoint *);
    void (*on_room)(Endpoint *);
    void (*fill_outlet)(Endpoint *);
    void (*detach)(Endpoint *);
} Carrier;

typedef struct Port Port;
typedef struct Source Source;

/* In the inbox, each datagram follows its size. */
#define DATAGRAM_PREFIX_BYTES 2

/* One end of a tunnel, between a stream and either a socket or Python's reads and writes. */
struct Endpoint {
    Object object;
    EndpointOptions options;
    Budget *budget;
    /* Both are NULL while it is suspended. */
    Claim *claim;
    Outlet *outlet;
    _Atomic Ending ending; /* Python polls it without the lock, so it is set after `error` */
    int error;
    bool closed, draining;
    bool python_waits, watched, wake_waiting, drop_is_reported;
    uint64_t dropped_too_large, dropped_no_room;

    Sender sender;
    bool fin_sent, fin_to_resend;
    Queue retained, to_resend; /* each ends at `sender.sent` */
    size_t retained_charged;

    Receiver receiver;
    Queue inbox;
    size_t inbox_payload;
    uint64_t delivered;
    uint32_t last_seq;
    bool fin_received, fin_delivered, peer_has_offsets, may_skip, over_limit;
    Task deliver, delayed_ack;

    const Carrier *carrier; /* NULL while Python reads and writes */
    Watch watch;
    Task discard_input;
    Port *port;
    Source *source;
};

Endpoint *endpoint_new(Stream *stream, Bytes id, const EndpointOptions *options, Budget *budget);
void endpoint_stop(Endpoint *endpoint, Ending ending, int error);
void endpoint_close(Endpoint *endpoint, bool discard);
void endpoint_drain(Endpoint *endpoint);
void endpoint_suspend(Endpoint *endpoint);
Ack endpoint_position(const Endpoint *endpoint);
/* It must be running and suspended. */
void endpoint_resume(Endpoint *endpoint, Stream *stream, Bytes id, const Ack *peer);
void endpoint_watch_progress(Endpoint *endpoint);
void endpoint_stop_retaining(Endpoint *endpoint);
size_t endpoint_queued(const Endpoint *endpoint);
size_t endpoint_unacked(const Endpoint *endpoint);
void endpoint_count_drop(Endpoint *endpoint, uint64_t *counter);

static inline bool endpoint_is_running(const Endpoint *endpoint) {
    return endpoint->ending == RUNNING && !endpoint->closed;
}

/* Sending */
uint64_t endpoint_credit(const Endpoint *endpoint);
/* The most that its next frame may hold. It must have credit. */
size_t endpoint_frame_room(const Endpoint *endpoint);
/* Sends bytes for which there is credit, up to the byte limit, and returns how many. */
size_t endpoint_emit(Endpoint *endpoint, Bytes bytes, Blob *owner);
size_t endpoint_write(Endpoint *endpoint, Bytes bytes);
void endpoint_write_eof(Endpoint *endpoint);
void endpoint_send(Endpoint *endpoint, Bytes message);
void endpoint_on_room(Endpoint *endpoint);
void endpoint_fill_outlet(Endpoint *endpoint);

/* Receiving */
void endpoint_take(Endpoint *endpoint, const Frame *frame);
/* The size of the next read, which `endpoint_read` must then make; -1 if there is nothing yet. */
ssize_t endpoint_begin_read(Endpoint *endpoint, size_t max_bytes);
void endpoint_read(Endpoint *endpoint, uint8_t *out, size_t size);
/* Accounts for payload that has left the inbox. */
void endpoint_consume(Endpoint *endpoint, size_t size, bool delivered);
void endpoint_deliver_fin(Endpoint *endpoint);
void endpoint_deliver_soon(Endpoint *endpoint);

void socket_attach(Endpoint *endpoint, int fd);

/* A UDP socket, and the endpoints that its sources are attached to. */
struct Port {
    Object object;
    Watch watch;
    Task read;
    Endpoint *only; /* of a connected socket */
    Table sources;
    size_t backlog;
    uint64_t dropped;
};

/* Returns NULL and sets errno on failure. */
Port *port_new(Engine *engine, int fd);
void port_close(Port *port);
void port_attach_connected(Endpoint *endpoint, int fd);
/* `address` is a sockaddr, with no flow label. */
void port_attach_source(Endpoint *endpoint, Port *port, Bytes address);
