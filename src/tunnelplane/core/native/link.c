#include "link.h"

#include "stream.h"

#include <stdarg.h>

/* A peer who reads as fast as we write must not hold up a close for ever. */
#define MAX_CLOSING_BATCHES 512
#define MAX_BACKLOG_BYTES (4 * MIB)
#define MAX_ANONYMOUS_BACKLOG_BYTES (64 * KIB)
#define READ_BYTES (272 * KIB)
/* Each event adds this to the backlog, so that many small messages fill it too. */
#define EVENT_COST_BYTES KIB
/* Enough for the head of the next large message, so that little of it has to be moved. */
#define PEEK_BYTES 256

static Engine *engine_of(const Link *link) {
    return link->object.engine;
}

void link_flush_soon(Link *link) {
    if (link->started && !link->ended)
        task_schedule(engine_of(link), PHASE_FLUSH, &link->flush);
}

static size_t max_backlog(const Link *link) {
    return link->events.anonymous ? MAX_ANONYMOUS_BACKLOG_BYTES : MAX_BACKLOG_BYTES;
}

static void read_soon(Link *link) {
    const Transport *transport = &link->transport;
    bool has_work = transport->watch.readable || transport->failure || link->parser.unparsed.size;
    if (has_work && !link->ended && !link->parser.paused && link->backlog < max_backlog(link))
        task_schedule(engine_of(link), PHASE_READ, &link->read);
}

static void put_head(uint8_t *out, size_t length, uint8_t type, uint8_t flags, uint32_t stream_id) {
    out = put_big_endian(out, (uint32_t)length, 3);
    *out++ = type;
    *out++ = flags;
    put_big_endian(out, stream_id, 4);
}

void link_send_frame(Link *link, uint8_t type, uint8_t flags, uint32_t stream_id, Bytes body) {
    if (link->ended)
        return;
    put_head(queue_extend(&link->control, H2_HEAD_BYTES), body.size, type, flags, stream_id);
    queue_append(&link->control, body, NULL);
    link_flush_soon(link);
}

void link_send_number(Link *link, uint8_t type, uint32_t stream_id, uint32_t number) {
    uint8_t body[4];
    put_big_endian(body, number, sizeof body);
    link_send_frame(link, type, 0, stream_id, (Bytes){body, sizeof body});
}

void link_send_reset(Link *link, uint32_t stream_id, Http2Error error) {
    link_send_number(link, H2_RST_STREAM, stream_id, error);
    http2_note_closed(link, stream_id, CLOSED_BY_US);
}

void link_send_headers(Link *link, uint32_t stream_id, Bytes block, bool end_stream) {
    if (link->is_raw)
        http2_earn_for_stream(link);
    Reader reader = reader_of(block);
    uint8_t type = H2_HEADERS, flags = end_stream ? H2_END_STREAM : 0;
    do {
        Bytes piece = read_up_to(&reader, H2_DEFAULT_FRAME_BYTES);
        link_send_frame(link, type, flags | (reader.left ? 0 : H2_END_HEADERS), stream_id, piece);
        type = H2_CONTINUATION;
        flags = 0;
    } while (reader.left);
}

void link_ping(Link *link) {
    static const uint8_t body[8];
    link->pings++;
    if (link->pinged_at <= 0)
        link->pinged_at = engine_of(link)->now;
    link_send_frame(link, H2_PING, 0, 0, (Bytes){body, sizeof body});
}

static void write_control(Link *link) {
    transport_write_queue(&link->transport, &link->control, link->control.size);
}

void link_write_data(Link *link, uint32_t stream_id, Queue *queue, size_t size) {
    write_control(link);
    link->window -= (int64_t)size;
    while (size) {
        size_t length = MIN(size, link->peer_frame_bytes);
        uint8_t head[H2_HEAD_BYTES];
        put_head(head, length, H2_DATA, 0, stream_id);
        transport_write(&link->transport, (Bytes){head, sizeof head});
        transport_write_queue(&link->transport, queue, length);
        http2_earn_for_data(link, length);
        size -= length;
    }
}

Stream *link_find_stream(Link *link, uint32_t id) {
    for (Node *node = link->streams.next; node != &link->streams; node = node->next)
        if (CONTAINER(node, Stream, node)->id == id)
            return CONTAINER(node, Stream, node);
    return NULL;
}

void link_on_handled(Event *event) {
    Link *link = (Link *)event->owner;
    link->backlog -= event->bytes.size + EVENT_COST_BYTES;
    if (link->backlog < max_backlog(link) / 2)
        read_soon(link);
}

static void on_pause_handled(Event *event) {
    ((Link *)event->owner)->parser.paused = false;
    link_on_handled(event);
}

void link_pause(Link *link) {
    link->parser.paused = true;
    CONTAINER(link->events.events.previous, Event, node)->on_handled = on_pause_handled;
}

Event *link_post(Link *link, EventKind kind, Stream *stream, Bytes bytes, Blob *blob) {
    Event *event = event_post_to(&link->events, kind, link, bytes, blob);
    event->on_handled = link_on_handled;
    if (stream) {
        event->subject = object_retain(stream);
        event->number = stream->id;
    }
    link->backlog += bytes.size + EVENT_COST_BYTES;
    return event;
}

static void end(Link *link, Fault fault, const char *detail) {
    if (link->ended)
        return;
    link->ended = true;
    while (!list_empty(&link->streams))
        stream_end(CONTAINER(link->streams.next, Stream, node), detail);
    link_post(link, EVENT_LINK_END, NULL, text_bytes(detail), NULL)->number = fault;
    task_cancel(&link->read);
    task_cancel(&link->flush);
    queue_clear(&link->control);
    transport_end(&link->transport);
}

static void end_if_failed(Link *link) {
    const Transport *transport = &link->transport;
    if (!transport->failure || link->parser.unparsed.size)
        return;
    bool is_explained = *link->peer_goaway && transport->fault <= FAULT_NETWORK;
    end(link, transport->fault, is_explained ? link->peer_goaway : transport->failure);
}

static void send_goaway(Link *link, Http2Error error, const char *detail) {
    uint8_t body[8 + DETAIL_BYTES];
    size_t size = error ? strnlen(detail, DETAIL_BYTES) : 0;
    memcpy(put_big_endian(put_big_endian(body, link->last_taken_id, 4), error, 4), detail, size);
    link_send_frame(link, H2_GOAWAY, 0, 0, (Bytes){body, 8 + size});
}

void link_refuse_new_streams(Link *link) {
    if (!link->takes_no_streams)
        send_goaway(link, H2_NO_ERROR, "");
    link->takes_no_streams = true;
}

bool link_can_open_stream(const Link *link) {
    return !link->ended && !link->takes_no_streams && link->last_stream_id < H2_MAX_31_BITS &&
           link->stream_count < link->peer_max_streams;
}

static void go_away(Link *link, Http2Error error, Fault fault, const char *detail) {
    if (link->started && !link->ended && link->transport.established) {
        send_goaway(link, error, detail);
        transport_catch_up(&link->transport);
        write_control(link);
        transport_say_goodbye(&link->transport);
        transport_commit(&link->transport);
    }
    end(link, fault, detail);
}

void link_fail(Link *link, Http2Error error, const char *format, ...) {
    char detail[DETAIL_BYTES];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(detail, sizeof detail, format, arguments);
    va_end(arguments);
    go_away(link, error, error == H2_ENHANCE_YOUR_CALM ? FAULT_LIMIT : FAULT_PROTOCOL, detail);
}

void link_abort(Link *link, Fault fault, const char *detail) {
    link->muted = true;
    if (fault == FAULT_CLOSED)
        end(link, fault, detail);
    else if (fault == FAULT_LIMIT)
        go_away(link, H2_ENHANCE_YOUR_CALM, fault, detail);
    else
        go_away(link, fault == FAULT_PROTOCOL ? H2_PROTOCOL_ERROR : H2_INTERNAL_ERROR, fault,
                detail);
}

void link_fail_hpack(Link *link, const char *detail) {
    link->muted = true;
    go_away(link, H2_COMPRESSION_ERROR, FAULT_PROTOCOL, detail);
}

/* Says whether another batch can follow at once. */
static bool write_batch(Link *link) {
    if (!link->started || link->ended || !transport_catch_up(&link->transport))
        return false;
    size_t written = 0, batch = link->transport.pace.turn;
    for (size_t turns = link->stream_count; turns && written < batch; turns--) {
        Node *node = list_pop(&link->streams);
        list_append(&link->streams, node);
        written += stream_transmit(CONTAINER(node, Stream, node), batch - written);
    }
    write_control(link);
    transport_commit(&link->transport);
    end_if_failed(link);
    return written >= batch;
}

static void flush(Task *task) {
    Link *link = CONTAINER(task, Link, flush);
    bool more = write_batch(link);
    /* Whatever was queued during the batch went with it, unless the batch was full. */
    task_cancel(task);
    if (more)
        link_flush_soon(link);
}

void link_close(Link *link) {
    link->muted = true;
    for (int batch = 0; batch < MAX_CLOSING_BATCHES && write_batch(link); batch++)
        ;
    go_away(link, H2_NO_ERROR, FAULT_CLOSED, "the link was closed");
}

static void parse_received(Link *link) {
    uint8_t *plain = engine_of(link)->scratch + SCRATCH_BYTES - RECORD_BYTES;
    for (size_t plain_size = RECORD_BYTES; !link->ended;) {
        size_t direct_size;
        uint8_t *direct = http2_direct_space(link, &direct_size);
        Bytes bytes = direct ? transport_read(&link->transport, direct, direct_size)
                             : transport_read(&link->transport, plain, plain_size);
        if (!bytes.size)
            return;
        plain_size = direct ? PEEK_BYTES : RECORD_BYTES;
        http2_receive(link, bytes);
    }
}

static void receive(Task *task) {
    Link *link = CONTAINER(task, Link, read);
    Transport *transport = &link->transport;
    bool was_established = transport->established;
    size_t size = link->events.anonymous ? ANONYMOUS_READ_BYTES : READ_BYTES;
    if (link->parser.unparsed.size) {
        http2_resume(link);
    } else if (!transport->failure && transport_receive(transport, size)) {
        link->heard_at = engine_of(link)->now;
        if (link->pings_heard < link->pings) {
            link->pings_heard = link->pings;
            link_post(link, EVENT_HEARD, NULL, (Bytes){0}, NULL)->number = link->pings;
        }
        parse_received(link);
    }
    transport_commit(transport);
    if (link->control.size + transport->unsent.size > 2 * SEALED_BYTES + MAX_UNREAD_REPLY_BYTES)
        link_fail(link, H2_ENHANCE_YOUR_CALM,
                  "the peer does not read the replies that it asks for");
    end_if_failed(link);
    if (transport->established != was_established)
        link_flush_soon(link);
    read_soon(link);
}

static void on_ready(Watch *watch) {
    Link *link = CONTAINER(watch, Link, transport.watch);
    read_soon(link);
    if (link->transport.unsent.size && !watch->blocked)
        link_flush_soon(link);
}

void link_start(Link *link, int fd) {
    if (link->started || link->ended)
        return;
    link->started = true;
    link->heard_at = engine_of(link)->now;
    transport_start(&link->transport, fd);
    transport_commit(&link->transport);
    end_if_failed(link);
    link_flush_soon(link);
}

uint32_t link_initial_window(const Link *link) {
    return link->is_raw ? RAW_INITIAL_WINDOW : link->is_server ? LOGIN_WINDOW : H2_OUR_WINDOW;
}

uint32_t link_max_frame_bytes(const Link *link) {
    return link->events.anonymous && !link->is_raw ? H2_DEFAULT_FRAME_BYTES : MAX_FRAME_BYTES;
}

void link_admit(Link *link) {
    if (link_max_frame_bytes(link) < MAX_FRAME_BYTES) {
        uint8_t body[6];
        put_big_endian(put_big_endian(body, H2_MAX_FRAME_SIZE, 2), MAX_FRAME_BYTES, 4);
        link_send_frame(link, H2_SETTINGS, 0, 0, (Bytes){body, sizeof body});
    }
    if (link->events.anonymous) {
        link->events.anonymous = false;
        event_queue_share(engine_of(link), &link->events, link->events.shared);
    }
}

static void greet(Link *link) {
    const uint32_t settings[][2] = {
        {H2_ENABLE_PUSH, 0},
        {H2_MAX_CONCURRENT_STREAMS, MAX_STREAMS_PER_LINK},
        {H2_INITIAL_WINDOW_SIZE, link_initial_window(link)},
        {H2_MAX_FRAME_SIZE, link_max_frame_bytes(link)},
        {H2_MAX_HEADER_LIST_SIZE, MAX_HEADER_BLOCK_BYTES},
    };
    uint8_t body[sizeof settings], *out = body;
    for (size_t i = 0; i < sizeof settings / sizeof *settings; i++)
        out = put_big_endian(put_big_endian(out, settings[i][0], 2), settings[i][1], 4);
    if (!link->is_server)
        queue_append(&link->control, text_bytes(H2_PREFACE), NULL);
    link_send_frame(link, H2_SETTINGS, 0, 0, (Bytes){body, (size_t)(out - body)});
    link_send_number(link, H2_WINDOW_UPDATE, 0, H2_OUR_WINDOW - H2_DEFAULT_WINDOW);
}

/* The parser's buffers are freed only here, since a link can end while they are being parsed. */
static void destroy(Object *object) {
    Link *link = (Link *)object;
    blob_release(link->parser.body);
    queue_clear(&link->parser.block);
    queue_clear(&link->parser.unparsed);
    X509_free(link->transport.peer_certificate);
    object_release(link->key);
}

Link *link_new(Engine *engine, SSL_CTX *tls, const char *server_name, bool raw) {
    Link *link = object_new(engine, sizeof *link, destroy);
    transport_init(&link->transport, engine, tls ? tls_session_new(tls, server_name) : NULL);
    link->transport.watch.on_ready = on_ready;
    link->read.run = receive;
    link->flush.run = flush;
    link->is_server = link->events.anonymous = !server_name;
    list_init(&link->events.events);
    link->is_raw = raw;
    link->heard_at = engine->now;
    link->window = link->peer_initial_window = H2_DEFAULT_WINDOW;
    link->peer_frame_bytes = H2_DEFAULT_FRAME_BYTES;
    link->peer_max_streams = SIZE_MAX;
    list_init(&link->streams);
    greet(link);
    if (tls && !link->transport.tls)
        end(link, FAULT_TLS, "the server name is not valid");
    return link;
}
