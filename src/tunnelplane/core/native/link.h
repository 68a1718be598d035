/* One HTTP/2 connection. link.c runs it and writes; http2.c parses what it receives. */
#pragma once

#include "transport.h"

typedef struct Stream Stream;

enum {
    H2_DATA,
    H2_HEADERS,
    H2_PRIORITY,
    H2_RST_STREAM,
    H2_SETTINGS,
    H2_PUSH_PROMISE,
    H2_PING,
    H2_GOAWAY,
    H2_WINDOW_UPDATE,
    H2_CONTINUATION,
};
enum { H2_END_STREAM = 1, H2_ACK = 1, H2_END_HEADERS = 4, H2_PADDED = 8, H2_HAS_PRIORITY = 32 };
typedef enum {
    H2_NO_ERROR = 0,
    H2_PROTOCOL_ERROR = 1,
    H2_INTERNAL_ERROR = 2,
    H2_FLOW_CONTROL_ERROR = 3,
    H2_STREAM_CLOSED = 5,
    H2_FRAME_SIZE_ERROR = 6,
    H2_REFUSED_STREAM = 7,
    H2_CANCEL = 8,
    H2_COMPRESSION_ERROR = 9,
    H2_CONNECT_ERROR = 10,
    H2_ENHANCE_YOUR_CALM = 11,
} Http2Error;
enum {
    H2_ENABLE_PUSH = 2,
    H2_MAX_CONCURRENT_STREAMS,
    H2_INITIAL_WINDOW_SIZE,
    H2_MAX_FRAME_SIZE,
    H2_MAX_HEADER_LIST_SIZE,
};

#define H2_PREFACE "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
#define H2_HEAD_BYTES 9
#define H2_DEFAULT_WINDOW 65535
#define H2_DEFAULT_FRAME_BYTES 16384
#define H2_MAX_31_BITS 0x7fffffff
/* Tunnel credit is what holds a sender back, so HTTP/2's window is kept wide open. */
#define H2_OUR_WINDOW (1 << 30)
/* A raw stream has no other credit. Its window grows once it has a pipe. */
#define RAW_INITIAL_WINDOW (64 * KIB)
#define PIPE_WINDOW MIB

/* These repeat core/floods.py. */
#define OVERHEAD_FRAME_BURST 1000
#define OVERHEAD_FRAMES_PER_SECOND 100
#define OVERHEAD_FRAMES_PER_DATA 4
#define NEW_STREAM_BURST 300
#define NEW_STREAMS_PER_SECOND 20
#define LATE_STREAMS 2000
#define LOGIN_WINDOW (MAX_FIRST_MESSAGE_BYTES + 5)
#define MAX_ANONYMOUS_BYTES (192 * KIB)
#define ANONYMOUS_READ_BYTES (4 * KIB)
#define MAX_CONTINUATION_FRAMES 32
#define MAX_UNREAD_REPLY_BYTES MIB

#define CLOSED_STREAMS_KEPT 128

typedef enum { CLOSED_IN_ORDER, CLOSED_BY_PEER, CLOSED_BY_US } Closing;

/* How the latest streams closed, which decides what a later frame on one means. */
typedef struct {
    uint32_t ids[CLOSED_STREAMS_KEPT];
    uint8_t closings[CLOSED_STREAMS_KEPT];
    size_t next;
    uint32_t highest_forgotten;
} ClosedStreams;

/* The state of a link's HTTP/2 input between reads. */
typedef struct {
    size_t preface_size, head_size;
    uint8_t head[H2_HEAD_BYTES];
    bool greeted;

    /* The frame that is arriving. */
    uint8_t type, flags;
    uint32_t stream_id;
    size_t length, left, padding;
    Blob *body; /* if it comes in pieces and is not DATA */

    /* The header block that is arriving. */
    uint32_t block_stream_id;
    bool block_ends_stream;
    size_t continuations;
    Queue block;

    /* A gRPC server parses nothing behind a header block until Python has judged that block. */
    bool paused;
    Queue unparsed;

    Allowance overhead, new_streams;
    size_t late_streams, window_used;
    ClosedStreams closed;
} Parser;

/* One TCP connection with TLS and HTTP/2, and the streams on it. */
typedef struct Link {
    Object object;
    Transport transport;
    Parser parser;
    Task read, flush;
    EventQueue events; /* anonymous at a server, until a stream is admitted or has a pipe */
    bool is_server, started, ended;
    bool is_raw;           /* its streams carry plain bytes, not gRPC messages */
    bool takes_no_streams; /* the server has sent a GOAWAY */
    bool muted;            /* Python has ended it, so waiting messages are dropped */
    double heard_at;
    double pinged_at;  /* 0 unless a ping is being timed */
    double round_trip; /* 0 unless Python has yet to take one */
    uint64_t pings, pings_heard; /* how many were sent, and how many before `heard_at` */
    Object *key;                 /* the budget whose place `events` shares, or NULL */
    size_t backlog;              /* the bytes of the events that wait for Python */

    Node streams; /* in the order of their turns */
    size_t stream_count;
    uint32_t last_stream_id, last_taken_id;

    Queue control; /* HTTP/2 frames other than DATA */
    int64_t window, peer_initial_window;
    size_t peer_frame_bytes, peer_max_streams;
    char peer_goaway[DETAIL_BYTES]; /* its code and text, if it gave a reason */
} Link;

/* A client has a `server_name`. `tls` may be NULL. */
Link *link_new(Engine *engine, SSL_CTX *tls, const char *server_name, bool raw);
void link_start(Link *link, int fd);
void link_ping(Link *link);
void link_refuse_new_streams(Link *link);
bool link_can_open_stream(const Link *link);
/* Python ends a link with these, which also drop the messages that it has not yet seen. */
void link_close(Link *link);
void link_abort(Link *link, Fault fault, const char *detail);
void link_fail_hpack(Link *link, const char *detail);
/* Sends a GOAWAY and ends it. */
__attribute__((format(printf, 3, 4))) void link_fail(Link *link, Http2Error error,
                                                     const char *format, ...);

uint32_t link_initial_window(const Link *link);
uint32_t link_max_frame_bytes(const Link *link);
/* It is anonymous no longer. */
void link_admit(Link *link);
void link_flush_soon(Link *link);
void link_send_frame(Link *link, uint8_t type, uint8_t flags, uint32_t stream_id, Bytes body);
void link_send_number(Link *link, uint8_t type, uint32_t stream_id, uint32_t number);
void link_send_reset(Link *link, uint32_t stream_id, Http2Error error);
void link_send_headers(Link *link, uint32_t stream_id, Bytes block, bool end_stream);
/* Only while the link is being flushed. */
void link_write_data(Link *link, uint32_t stream_id, Queue *queue, size_t size);
Stream *link_find_stream(Link *link, uint32_t id);

/* An event that counts towards the backlog, past which the link is not read. */
Event *link_post(Link *link, EventKind kind, Stream *stream, Bytes bytes, Blob *blob);
void link_on_handled(Event *event);
/* Parses no more until Python has handled the event that was posted last. */
void link_pause(Link *link);

void http2_receive(Link *link, Bytes bytes);
/* Parses what arrived during a pause. */
void http2_resume(Link *link);
void http2_note_closed(Link *link, uint32_t stream_id, Closing closing);
/* Where the next bytes belong, if they continue a large message. */
uint8_t *http2_direct_space(Link *link, size_t *size);
void http2_earn_for_data(Link *link, size_t size);
void http2_earn_for_stream(Link *link);
