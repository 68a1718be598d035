/* Parses HTTP/2 (RFC 9113) as it arrives. DATA is passed on piece by piece, without a copy. */
#include "link.h"

#include "stream.h"

#define SETTING_BYTES 6
#define PRIORITY_BYTES 5
#define LARGEST_FRAME_SETTING 0xffffff
#define SMALLEST_DIRECT_BYTES KIB
#define GOAWAY_TEXT_BYTES 100

static void malformed(Link *link, const char *what) {
    link_fail(link, H2_PROTOCOL_ERROR, "bad HTTP/2: %s", what);
}

static bool allow_overhead(Link *link) {
    if (!allowance_take(&link->parser.overhead, link->object.engine->now, OVERHEAD_FRAME_BURST,
                        OVERHEAD_FRAMES_PER_SECOND))
        link_fail(link, H2_ENHANCE_YOUR_CALM, "over %d HTTP/2 frames that carry no data",
                  OVERHEAD_FRAME_BURST);
    return !link->ended;
}

static bool allow_new_stream(Link *link) {
    Parser *parser = &link->parser;
    bool has_sessions = !link->is_raw && !link->events.anonymous;
    if (has_sessions)
        parser->overhead.spent -= OVERHEAD_FRAMES_PER_DATA;
    if (allowance_take(&parser->new_streams, link->object.engine->now, NEW_STREAM_BURST,
                       NEW_STREAMS_PER_SECOND))
        return true;
    if (has_sessions && parser->late_streams++ < LATE_STREAMS)
        link_refuse_new_streams(link);
    else
        link_fail(link, H2_ENHANCE_YOUR_CALM, "over %d new streams in a burst", NEW_STREAM_BURST);
    return !link->ended;
}

void http2_earn_for_data(Link *link, size_t size) {
    link->parser.overhead.spent -= (double)(OVERHEAD_FRAMES_PER_DATA + size / KIB);
}

void http2_earn_for_stream(Link *link) {
    link->parser.new_streams.spent -= 1;
    link->parser.overhead.spent -= OVERHEAD_FRAMES_PER_DATA;
}

/* Only clients open streams, with odd ids that rise. */
static bool was_opened(const Link *link, uint32_t stream_id) {
    return stream_id % 2 && stream_id <= link->last_stream_id;
}

static size_t find_closed(const ClosedStreams *closed, uint32_t stream_id) {
    size_t at = 0;
    while (at < CLOSED_STREAMS_KEPT && closed->ids[at] != stream_id)
        at++;
    return at;
}

void http2_note_closed(Link *link, uint32_t stream_id, Closing closing) {
    ClosedStreams *closed = &link->parser.closed;
    size_t at = find_closed(closed, stream_id);
    if (at == CLOSED_STREAMS_KEPT) {
        at = closed->next++ % CLOSED_STREAMS_KEPT;
        closed->highest_forgotten = MAX(closed->highest_forgotten, closed->ids[at]);
        closed->ids[at] = stream_id;
        closed->closings[at] = CLOSED_IN_ORDER;
    }
    closed->closings[at] = MAX(closed->closings[at], (uint8_t)closing);
}

/* HEADERS or DATA on a closed stream (RFC 9113, 5.1). They may have crossed our own reset. */
static void refuse_on_closed(Link *link, uint32_t id, bool is_headers) {
    const ClosedStreams *closed = &link->parser.closed;
    size_t at = find_closed(closed, id);
    bool is_known = at < CLOSED_STREAMS_KEPT;
    if (is_known ? closed->closings[at] == CLOSED_BY_US : id <= closed->highest_forgotten)
        return;
    if (is_headers && !is_known)
        malformed(link, "a new stream whose id is lower than an earlier one's");
    else if (is_headers && closed->closings[at] == CLOSED_IN_ORDER)
        link_fail(link, H2_STREAM_CLOSED, "bad HTTP/2: HEADERS on a stream that has ended");
    else
        link_send_reset(link, id, H2_STREAM_CLOSED);
}

static void end_header_block(Link *link, Bytes block, Blob *blob) {
    uint32_t id = link->parser.block_stream_id;
    link->parser.block_stream_id = 0;
    /* A stream made now would never be ended, and would keep the link's memory. */
    if (link->ended)
        return;
    Stream *stream = link_find_stream(link, id);
    if (!was_opened(link, id)) {
        link->last_stream_id = id;
        if (link->stream_count < MAX_STREAMS_PER_LINK && !link->takes_no_streams)
            stream = stream_new(link, link->last_taken_id = id);
        else
            link_send_reset(link, id, H2_REFUSED_STREAM);
    } else if (!stream) {
        refuse_on_closed(link, id, true);
    }
    if (link->ended)
        return;
    if (stream)
        stream_receive_headers(stream, block, blob, link->parser.block_ends_stream);
    else
        link_post(link, EVENT_UNUSED_HEADERS, NULL, block, blob);
    if (link->is_server && !link->is_raw)
        link_pause(link);
}

static void add_to_header_block(Link *link, Bytes fragment) {
    Queue *block = &link->parser.block;
    if (block->size + fragment.size > MAX_HEADER_BLOCK_BYTES) {
        link_fail(link, H2_ENHANCE_YOUR_CALM, "a header block of over %zu bytes",
                  MAX_HEADER_BLOCK_BYTES);
        return;
    }
    queue_append(block, fragment, NULL);
    if (link->parser.flags & H2_END_HEADERS) {
        Blob *blob = blob_new(block->size);
        blob->used = block->size;
        queue_take(block, blob->bytes, blob->used);
        end_header_block(link, (Bytes){blob->bytes, blob->used}, blob);
        blob_release(blob);
    }
}

static void on_priority(Link *link, Reader *body) {
    if ((read_big_endian(body, 4) & H2_MAX_31_BITS) == link->parser.stream_id)
        malformed(link, "a stream that depends on itself");
    read_bytes(body, 1);
}

static void on_headers(Link *link, Reader *body) {
    Parser *parser = &link->parser;
    size_t padding = parser->flags & H2_PADDED ? read_big_endian(body, 1) : 0;
    if (parser->flags & H2_HAS_PRIORITY)
        on_priority(link, body);
    if (body->failed || padding > body->left) {
        malformed(link, "HEADERS that are cut short");
    } else if (!(link->is_server ? parser->stream_id % 2 : was_opened(link, parser->stream_id))) {
        malformed(link, "HEADERS on a stream that the peer cannot open");
    } else if (was_opened(link, parser->stream_id) || allow_new_stream(link)) {
        parser->block_stream_id = parser->stream_id;
        parser->block_ends_stream = parser->flags & H2_END_STREAM;
        parser->continuations = 0;
        add_to_header_block(link, read_bytes(body, body->left - padding));
    }
}

static void on_continuation(Link *link, Reader *body) {
    if (++link->parser.continuations > MAX_CONTINUATION_FRAMES)
        link_fail(link, H2_ENHANCE_YOUR_CALM, "over %d CONTINUATION frames",
                  MAX_CONTINUATION_FRAMES);
    else
        add_to_header_block(link, read_up_to(body, SIZE_MAX));
}

static void on_reset(Link *link, Reader *body) {
    Stream *stream = link_find_stream(link, link->parser.stream_id);
    if (stream) {
        http2_note_closed(link, stream->id, CLOSED_BY_PEER);
        stream_receive_reset(stream, read_big_endian(body, 4));
    }
}

/* A stream's window is kept as its distance from the initial one, which makes this O(1). */
static void apply_setting(Link *link, uint32_t setting, uint32_t value) {
    if (setting == H2_INITIAL_WINDOW_SIZE && value > H2_MAX_31_BITS)
        link_fail(link, H2_FLOW_CONTROL_ERROR, "bad HTTP/2: a window of %u bytes", value);
    else if (setting == H2_INITIAL_WINDOW_SIZE)
        link->peer_initial_window = value;
    else if (setting == H2_MAX_FRAME_SIZE &&
             (value < H2_DEFAULT_FRAME_BYTES || value > LARGEST_FRAME_SETTING))
        malformed(link, "a frame size that is out of range");
    else if (setting == H2_MAX_FRAME_SIZE)
        link->peer_frame_bytes = value;
    else if (setting == H2_MAX_CONCURRENT_STREAMS)
        link->peer_max_streams = value;
    else if (setting == H2_ENABLE_PUSH && value > 1)
        malformed(link, "ENABLE_PUSH is neither 0 nor 1");
}

static void on_settings(Link *link, Reader *body) {
    while (body->left) {
        uint32_t setting = read_big_endian(body, 2);
        apply_setting(link, setting, read_big_endian(body, 4));
    }
    if (!(link->parser.flags & H2_ACK))
        link_send_frame(link, H2_SETTINGS, H2_ACK, 0, (Bytes){0});
}

static void on_ping(Link *link, Reader *body) {
    if (!(link->parser.flags & H2_ACK)) {
        link_send_frame(link, H2_PING, H2_ACK, 0, read_up_to(body, SIZE_MAX));
    } else if (link->pinged_at > 0) {
        link->round_trip = link->heard_at - link->pinged_at;
        link->pinged_at = 0;
    }
}

/* The text goes into logs, so only printable ASCII is kept. */
static void note_goaway(Link *link, uint32_t error, Bytes text) {
    char shown[GOAWAY_TEXT_BYTES + 1] = {0};
    for (size_t i = 0; i < text.size; i++)
        shown[i] = text.data[i] >= ' ' && text.data[i] <= '~' ? (char)text.data[i] : '?';
    if (error || text.size)
        snprintf(link->peer_goaway, sizeof link->peer_goaway,
                 "the peer is going away (HTTP/2 error %u%s%s)", error, *shown ? ": " : "", shown);
}

static void on_goaway(Link *link, Reader *body) {
    uint32_t last_taken = read_big_endian(body, 4) & H2_MAX_31_BITS;
    uint32_t error = read_big_endian(body, 4);
    note_goaway(link, error, read_up_to(body, GOAWAY_TEXT_BYTES));
    if (link->is_server)
        return;
    const char *detail = *link->peer_goaway ? link->peer_goaway : "the peer is going away";
    link->takes_no_streams = true;
    for (Node *node = link->streams.next, *next; node != &link->streams; node = next) {
        next = node->next;
        Stream *stream = CONTAINER(node, Stream, node);
        if (stream->id > last_taken) {
            http2_note_closed(link, stream->id, CLOSED_BY_US);
            stream_end(stream, detail);
        }
    }
}

static void on_window_update(Link *link, Reader *body) {
    uint32_t id = link->parser.stream_id, increment = read_big_endian(body, 4) & H2_MAX_31_BITS;
    Stream *stream = link_find_stream(link, id);
    if (!increment || (id && !was_opened(link, id)))
        malformed(link, "a WINDOW_UPDATE of nothing");
    else if (!id && (link->window += increment) > H2_MAX_31_BITS)
        link_fail(link, H2_FLOW_CONTROL_ERROR, "bad HTTP/2: the window has overflowed");
    else if (stream &&
             (stream->window_change += increment) + link->peer_initial_window > H2_MAX_31_BITS)
        stream_abort(stream, H2_FLOW_CONTROL_ERROR, "the stream's window has overflowed");
    link_flush_soon(link);
}

static void on_push_promise(Link *link, Reader *body) {
    (void)body;
    malformed(link, "a PUSH_PROMISE");
}

static void (*const HANDLERS[])(Link *, Reader *) = {
    [H2_HEADERS] = on_headers,
    [H2_PRIORITY] = on_priority,
    [H2_RST_STREAM] = on_reset,
    [H2_SETTINGS] = on_settings,
    [H2_PUSH_PROMISE] = on_push_promise,
    [H2_PING] = on_ping,
    [H2_GOAWAY] = on_goaway,
    [H2_WINDOW_UPDATE] = on_window_update,
    [H2_CONTINUATION] = on_continuation,
};

static bool has_right_length(const Parser *parser) {
    size_t length = parser->length;
    switch (parser->type) {
    case H2_PRIORITY:
        return length == PRIORITY_BYTES;
    case H2_RST_STREAM:
    case H2_WINDOW_UPDATE:
        return length == 4;
    case H2_SETTINGS:
        return !(parser->flags & H2_ACK ? length : length % SETTING_BYTES);
    case H2_PING:
        return length == 8;
    case H2_GOAWAY:
        return length >= 8;
    default:
        return true;
    }
}

static bool is_in_place(const Link *link) {
    const Parser *parser = &link->parser;
    uint32_t id = parser->stream_id;
    if (parser->block_stream_id)
        return parser->type == H2_CONTINUATION && id == parser->block_stream_id;
    switch (parser->type) {
    case H2_DATA:
        return was_opened(link, id) && (parser->length || !(parser->flags & H2_PADDED));
    case H2_PRIORITY:
        return id;
    case H2_RST_STREAM:
        return was_opened(link, id);
    case H2_SETTINGS:
    case H2_PING:
    case H2_GOAWAY:
        return !id;
    case H2_CONTINUATION:
        return false;
    default:
        return true;
    }
}

static void begin_data(Link *link) {
    Stream *stream = link_find_stream(link, link->parser.stream_id);
    if (stream)
        stream_begin_data(stream, link->parser.length);
    else
        refuse_on_closed(link, link->parser.stream_id, false);
}

static void begin_frame(Link *link) {
    Parser *parser = &link->parser;
    Reader head = reader_of((Bytes){parser->head, sizeof parser->head});
    parser->left = parser->length = read_big_endian(&head, 3);
    parser->type = (uint8_t)read_big_endian(&head, 1);
    parser->flags = (uint8_t)read_big_endian(&head, 1);
    parser->stream_id = read_big_endian(&head, 4) & H2_MAX_31_BITS;
    parser->padding = 0;
    if (!parser->greeted && parser->type != H2_SETTINGS)
        link_fail(link, H2_PROTOCOL_ERROR, "the peer does not speak HTTP/2");
    else if (parser->length > link_max_frame_bytes(link) || !has_right_length(parser))
        link_fail(link, H2_FRAME_SIZE_ERROR, "an HTTP/2 frame of %zu bytes", parser->length);
    else if (!is_in_place(link))
        link_fail(link, H2_PROTOCOL_ERROR,
                  "bad HTTP/2: a frame of type %u and %zu bytes is out of place on stream %u",
                  parser->type, parser->length, parser->stream_id);
    else if (parser->type == H2_DATA)
        begin_data(link);
    parser->greeted = true;
}

static void end_data(Link *link) {
    Parser *parser = &link->parser;
    size_t payload = parser->length - (parser->flags & H2_PADDED ? 1 + parser->padding : 0);
    if (payload)
        http2_earn_for_data(link, payload);
    else
        allow_overhead(link);
    if ((parser->window_used += parser->length) >= H2_OUR_WINDOW / 2) {
        link_send_number(link, H2_WINDOW_UPDATE, 0, (uint32_t)parser->window_used);
        parser->window_used = 0;
    }
    Stream *stream = link_find_stream(link, parser->stream_id);
    if (stream && parser->flags & H2_END_STREAM)
        stream_receive_end(stream, (Bytes){0}, NULL);
    else if (stream)
        stream_return_window(stream, parser->length - (link->is_raw ? payload : 0));
}

static bool awaits_padding_size(const Parser *parser) {
    return parser->flags & H2_PADDED && parser->left == parser->length;
}

/* These two say whether the frame is complete. */
static bool read_data(Link *link, Reader *input) {
    Parser *parser = &link->parser;
    if (awaits_padding_size(parser)) {
        if (!input->left)
            return false;
        parser->padding = read_big_endian(input, 1);
        if (parser->padding > --parser->left) {
            malformed(link, "DATA with more padding than bytes");
            return false;
        }
    }
    if (parser->left > parser->padding) {
        Bytes payload = read_up_to(input, parser->left - parser->padding);
        parser->left -= payload.size;
        Stream *stream = link_find_stream(link, parser->stream_id);
        if (stream)
            stream_receive(stream, payload);
    }
    parser->left -= read_up_to(input, parser->left).size;
    if (!parser->left)
        end_data(link);
    return !parser->left;
}

static bool read_other(Link *link, Reader *input) {
    Parser *parser = &link->parser;
    if (!parser->body)
        parser->body = blob_new(parser->length);
    Blob *blob = parser->body;
    if (!read_to_fill(input, blob->bytes, &blob->used, parser->length))
        return false;
    Reader body = reader_of((Bytes){blob->bytes, blob->used});
    if (allow_overhead(link) && parser->type <= H2_CONTINUATION && HANDLERS[parser->type])
        HANDLERS[parser->type](link, &body);
    blob_release(blob);
    parser->body = NULL;
    return true;
}

static void read_preface(Link *link, Reader *input) {
    size_t *seen = &link->parser.preface_size;
    Bytes piece = read_up_to(input, strlen(H2_PREFACE) - *seen);
    if (piece.size && memcmp(piece.data, &H2_PREFACE[*seen], piece.size))
        link_fail(link, H2_PROTOCOL_ERROR, "the peer does not speak HTTP/2");
    *seen += piece.size;
}

static void read_frames(Link *link, Reader *input) {
    Parser *parser = &link->parser;
    while (input->left && !link->ended && !parser->paused) {
        if (parser->head_size < H2_HEAD_BYTES) {
            if (!read_to_fill(input, parser->head, &parser->head_size, H2_HEAD_BYTES))
                return;
            begin_frame(link);
        }
        if (!link->ended && (parser->type == H2_DATA ? read_data : read_other)(link, input))
            parser->head_size = 0;
    }
}

void http2_receive(Link *link, Bytes bytes) {
    Reader input = reader_of(bytes);
    if (link->is_server)
        read_preface(link, &input);
    if (!link->parser.unparsed.size)
        read_frames(link, &input);
    if (input.left && !link->ended)
        queue_append(&link->parser.unparsed, read_up_to(&input, SIZE_MAX), NULL);
}

void http2_resume(Link *link) {
    Queue *unparsed = &link->parser.unparsed;
    while (unparsed->size && !link->ended && !link->parser.paused) {
        Reader input = reader_of(unparsed->head->bytes);
        read_frames(link, &input);
        queue_drop(unparsed, unparsed->head->bytes.size - input.left);
    }
}

uint8_t *http2_direct_space(Link *link, size_t *size) {
    const Parser *parser = &link->parser;
    if (parser->head_size < H2_HEAD_BYTES || parser->type != H2_DATA ||
        awaits_padding_size(parser) || parser->left < parser->padding + SMALLEST_DIRECT_BYTES)
        return NULL;
    const Stream *stream = link_find_stream(link, parser->stream_id);
    Blob *message = stream ? stream->message : NULL;
    if (!message || stream->message_size < SMALLEST_DIRECT_BYTES)
        return NULL;
    *size = MIN(parser->left - parser->padding, stream->message_size - message->used);
    return message->bytes + message->used;
}
