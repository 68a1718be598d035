#include "stream.h"

#include "pipe.h"

/* HPACK for no dynamic table, `:status: 200` and `content-type: application/grpc`. */
#define RESPONSE_HEADERS                                                                           \
    "\x20\x88\x0f\x10\x10"                                                                         \
    "application/grpc"

static void destroy(Object *object) {
    Stream *stream = (Stream *)object;
    blob_release(stream->message);
    queue_clear(&stream->held);
    object_release(stream->budget);
    object_release(stream->link);
}

Stream *stream_new(Link *link, uint32_t id) {
    Stream *stream = object_new(link->object.engine, sizeof *stream, destroy);
    stream->link = object_retain(link);
    stream->id = id;
    stream->can_queue = true;
    stream->headers_sent = !link->is_server;
    stream->max_message_size = link->is_server ? MAX_FIRST_MESSAGE_BYTES : MAX_MESSAGE_BYTES;
    stream->our_window = link_initial_window(link);
    stream->awaits_login = link->is_server && !link->is_raw;
    stream->content_length = UINT64_MAX;
    list_init(&stream->acking);
    turns_init(&stream->turns);
    list_append(&link->streams, &stream->node);
    link->stream_count++;
    return stream;
}

Stream *stream_open(Link *link, Bytes headers) {
    bool can_open = link_can_open_stream(link);
    uint32_t id = link->last_stream_id += link->last_stream_id ? 2 : 1;
    Stream *stream = object_retain(stream_new(link, id));
    if (can_open)
        link_send_headers(link, id, headers, false);
    else
        stream_end(stream, link->ended ? "the link is closing" : "the peer takes no more streams");
    return stream;
}

static bool has_ended(const Stream *stream) {
    return !node_listed(&stream->node);
}

void stream_update_charge(Stream *stream) {
    if (!stream->budget)
        return;
    size_t arriving = stream->message ? stream->message_size : 0;
    size_t held = stream->control.size + stream->leaving.size + stream->waiting_bytes + arriving;
    budget_update(stream->budget, &stream->charged, has_ended(stream) ? 0 : held);
}

/* A link that carries several keys may be a proxy's, and keeps a place of its own. */
static void share_turns(Link *link, Budget *key) {
    for (Node *node = link->streams.next; node != &link->streams; node = node->next) {
        Budget *budget = CONTAINER(node, Stream, node)->budget;
        if (budget && budget_key(budget) != key)
            key = NULL;
    }
    if ((Object *)key != link->key) {
        event_queue_share(link->object.engine, &link->events, key ? &key->place : NULL);
        object_release(link->key);
        link->key = key ? object_retain(key) : NULL;
    }
}

void stream_charge_to(Stream *stream, Budget *budget) {
    if (!stream->budget) {
        stream->budget = object_retain(budget);
        share_turns(stream->link, budget_key(budget));
    }
    stream_update_charge(stream);
}

static bool on_end_due(Event *event) {
    claims_retire((Stream *)event->subject);
    return true;
}

static void drop_message(Stream *stream) {
    blob_release(stream->message);
    stream->message = NULL;
    stream->prefix_size = 0;
    stream_update_charge(stream);
}

void stream_end(Stream *stream, const char *detail) {
    if (has_ended(stream))
        return;
    Link *link = stream->link;
    link_post(link, EVENT_STREAM_END, stream, text_bytes(detail), NULL)->on_due = on_end_due;
    node_remove(&stream->node);
    link->stream_count--;
    http2_note_closed(link, stream->id, CLOSED_IN_ORDER);
    stream->can_queue = false;
    while (!list_empty(&stream->acking))
        outlet_discard(CONTAINER(stream->acking.next, Outlet, acking));
    while (turns_are_waiting(&stream->turns))
        outlet_discard(turns_any(&stream->turns));
    queue_clear(&stream->control);
    queue_clear(&stream->leaving);
    blob_release(stream->trailers);
    stream->trailers = NULL;
    drop_message(stream);
    if (link->muted)
        claims_retire(stream);
    object_release(stream);
}

static void end_in_order(Stream *stream) {
    stream_end(stream, stream->link->is_raw ? QUIET_END : "the stream was finished");
}

void stream_abort(Stream *stream, Http2Error error, const char *detail) {
    if (!has_ended(stream))
        link_send_reset(stream->link, stream->id, error);
    stream_end(stream, detail);
}

void stream_reset(Stream *stream) {
    stream->muted = true;
    stream_abort(stream, H2_CANCEL, "the stream was reset");
    claims_retire(stream);
}

void stream_reject(Stream *stream) {
    stream->muted = true;
    link_send_reset(stream->link, stream->id, H2_PROTOCOL_ERROR);
    stream_end(stream, "the peer sent malformed headers");
}

void stream_send_headers(Stream *stream, Bytes block) {
    if (!stream->headers_sent && !has_ended(stream))
        link_send_headers(stream->link, stream->id, block, false);
    stream->headers_sent = true;
}

void stream_send(Stream *stream, Bytes message) {
    if (!stream->can_queue)
        return;
    if (stream->link->is_raw)
        queue_append(&stream->control, message, NULL);
    else
        message_append(&stream->control, message);
    stream_update_charge(stream);
    link_flush_soon(stream->link);
    if (stream->control.size > MAX_CONTROL_QUEUE_BYTES)
        link_fail(stream->link, H2_ENHANCE_YOUR_CALM,
                  "the peer has left over %zu bytes of messages unread", MAX_CONTROL_QUEUE_BYTES);
}

static bool has_queued(const Stream *stream) {
    return stream->leaving.size || stream->control.size || !list_empty(&stream->acking) ||
           turns_are_waiting(&stream->turns);
}

void stream_finish(Stream *stream, Bytes trailers, Bytes response) {
    stream->muted |= stream->link->is_server;
    if (stream->declined && stream->finished)
        stream_abort(stream, H2_NO_ERROR, "the stream was finished");
    stream->lingers = false;
    if (!stream->can_queue)
        return;
    stream->can_queue = false;
    if (has_queued(stream))
        stream_send_headers(stream, text_bytes(RESPONSE_HEADERS));
    Reader block = reader_of(stream->headers_sent ? trailers : response);
    stream->trailers = blob_new(block.left);
    read_to_fill(&block, stream->trailers->bytes, &stream->trailers->used, block.left);
    link_flush_soon(stream->link);
}

void stream_half_close(Stream *stream) {
    stream->sent_all = true;
    stream->can_queue = false;
    stream->trailers = blob_new(0);
}

void stream_decline(Stream *stream, Bytes headers, Bytes body) {
    if (!stream->can_queue)
        return;
    stream->muted = stream->declined = stream->lingers = true;
    stream_send_headers(stream, headers);
    queue_append(&stream->leaving, body, NULL);
    stream_half_close(stream);
}

static void send_end(Stream *stream) {
    Link *link = stream->link;
    stream->finished = true;
    if (link->is_server && !stream->declined && !(link->is_raw && stream->headers_sent)) {
        Bytes trailers = {stream->trailers->bytes, stream->trailers->used};
        link_send_headers(link, stream->id, trailers, true);
    } else {
        link_send_frame(link, H2_DATA, H2_END_STREAM, stream->id, (Bytes){0});
    }
    /* A server that has finished listens no longer. */
    bool stops_peer = stream->muted && !stream->lingers;
    if (stops_peer && !stream->peer_finished)
        link_send_reset(link, stream->id, H2_NO_ERROR);
    if (stops_peer || stream->peer_finished)
        end_in_order(stream);
}

static void grant_window(Stream *stream, size_t size) {
    if (!has_ended(stream) && !stream->peer_finished)
        link_send_number(stream->link, H2_WINDOW_UPDATE, stream->id, (uint32_t)size);
}

void stream_widen_window(Stream *stream) {
    link_admit(stream->link);
    if (stream->our_window < PIPE_WINDOW) {
        grant_window(stream, PIPE_WINDOW - stream->our_window);
        stream->our_window = PIPE_WINDOW;
    }
}

void stream_return_window(Stream *stream, size_t size) {
    if (!stream->awaits_login && (stream->window_owed += size) >= stream->our_window / 4) {
        grant_window(stream, stream->window_owed);
        stream->window_owed = 0;
    }
}

static void gather(Stream *stream, size_t room) {
    Queue *leaving = &stream->leaving;
    while (leaving->size < room) {
        if (stream->control.size && stream->link->is_raw)
            queue_move(leaving, &stream->control, room - leaving->size);
        else if (stream->control.size)
            queue_move(leaving, &stream->control, first_message_size(&stream->control));
        else if (!list_empty(&stream->acking))
            outlet_give_ack(CONTAINER(stream->acking.next, Outlet, acking), leaving);
        else if (turns_are_waiting(&stream->turns))
            turns_give(&stream->turns, leaving, room, stream_turn(stream));
        else if (!stream->pipe || !pipe_give_data(stream->pipe, leaving, room - leaving->size))
            break;
    }
}

size_t stream_transmit(Stream *stream, size_t room) {
    Link *link = stream->link;
    int64_t stream_window = link->peer_initial_window + stream->window_change;
    size_t window = (size_t)MAX(MIN(link->window, stream_window), 0);
    gather(stream, MIN(room, window));
    /* The last frame may overrun the room, so that the peer can pass it on at once. */
    size_t size = MIN(stream->leaving.size, MIN(window, room + stream_turn(stream) + KIB));
    if (size) {
        stream_send_headers(stream, text_bytes(RESPONSE_HEADERS));
        stream->window_change -= (int64_t)size;
        link_write_data(link, stream->id, &stream->leaving, size);
    }
    stream_update_charge(stream);
    if (stream->trailers && !stream->finished && !has_queued(stream))
        send_end(stream);
    return size;
}

void stream_receive_headers(Stream *stream, Bytes block, Blob *blob, bool end_stream) {
    Link *link = stream->link;
    bool first = !stream->has_headers;
    stream->has_headers = true;
    if (first && (link->is_server || link->is_raw)) {
        link_post(link, link->is_server ? EVENT_REQUEST : EVENT_HEADERS, stream, block, blob);
        if (end_stream)
            stream_receive_end(stream, (Bytes){0}, NULL);
    } else if (end_stream || stream->peer_finished) {
        stream_receive_end(stream, block, blob);
    } else if (first) {
        link_post(link, EVENT_HEADERS, stream, block, blob);
    } else {
        link_fail(link, H2_PROTOCOL_ERROR, "bad HTTP/2: trailers that do not end their stream");
    }
}

/* Says whether the peer may send DATA. */
static bool check_open(Stream *stream) {
    if (!stream->has_headers)
        link_fail(stream->link, H2_PROTOCOL_ERROR, "bad HTTP/2: DATA before HEADERS");
    else if (stream->peer_finished)
        stream_abort(stream, H2_STREAM_CLOSED, "the peer sent more after its end");
    return !has_ended(stream);
}

static size_t count_login_bytes(const Link *link) {
    size_t total = 0;
    for (Node *node = link->streams.next; node != &link->streams; node = node->next)
        total += CONTAINER(node, Stream, node)->login_bytes;
    return total;
}

void stream_begin_data(Stream *stream, size_t length) {
    if (!check_open(stream) || !stream->awaits_login)
        return;
    if ((stream->login_bytes += length) > LOGIN_WINDOW)
        stream_abort(stream, H2_FLOW_CONTROL_ERROR, "the peer overran the stream's window");
    else if (stream->link->events.anonymous &&
             count_login_bytes(stream->link) > MAX_ANONYMOUS_BYTES)
        stream_abort(stream, H2_ENHANCE_YOUR_CALM, "the link sent too much before a login");
}

void stream_receive_end(Stream *stream, Bytes trailers, Blob *blob) {
    if (check_open(stream) && stream->content_length != UINT64_MAX &&
        stream->received != stream->content_length)
        stream_abort(stream, H2_PROTOCOL_ERROR, "the request's content-length is wrong");
    if (!has_ended(stream) && stream->prefix_size && !stream->muted)
        stream_abort(stream, H2_CANCEL, "the stream ended within a message");
    bool has_trailers = !has_ended(stream) && !stream->link->is_raw;
    if (has_trailers || trailers.size)
        link_post(stream->link, has_trailers ? EVENT_TRAILERS : EVENT_UNUSED_HEADERS, stream,
                  trailers, blob);
    if (has_ended(stream))
        return;
    stream->peer_finished = true;
    pipe_deliver_soon(stream->pipe);
    if (stream->finished)
        end_in_order(stream);
}

void stream_receive_reset(Stream *stream, uint32_t error) {
    if (stream->link->is_raw && stream->peer_finished && error == H2_NO_ERROR) {
        stream->sent_all = true;
        pipe_deliver_soon(stream->pipe);
        end_in_order(stream);
    } else {
        char detail[DETAIL_BYTES];
        snprintf(detail, sizeof detail, "the peer reset the stream (HTTP/2 error %u)", error);
        stream_end(stream, detail);
    }
}

static void hold(Stream *stream, Bytes bytes) {
    if (stream->held.size + stream->window_owed + bytes.size > stream->our_window) {
        stream_abort(stream, H2_FLOW_CONTROL_ERROR, "the peer overran the stream's window");
    } else {
        queue_append(&stream->held, bytes, NULL);
        pipe_deliver_soon(stream->pipe);
    }
}

static void begin_message(Stream *stream) {
    Reader prefix = reader_of((Bytes){stream->prefix, sizeof stream->prefix});
    bool compressed = read_big_endian(&prefix, 1);
    stream->message_size = read_big_endian(&prefix, 4);
    if (compressed) {
        stream_abort(stream, H2_CANCEL, "the peer sent a compressed message");
    } else if (stream->message_size > stream->max_message_size) {
        char detail[DETAIL_BYTES];
        snprintf(detail, sizeof detail, "a message of %zu bytes is over the limit of %zu",
                 stream->message_size, stream->max_message_size);
        stream_abort(stream, H2_CANCEL, detail);
    }
    stream->max_message_size = MAX_MESSAGE_BYTES;
}

static void read_message(Stream *stream, Reader *input) {
    size_t size = stream->message_size;
    if (!stream->message && input->left >= size) {
        dispatch(stream, read_bytes(input, size), NULL);
        stream->prefix_size = 0;
        return;
    }
    if (!stream->message) {
        stream->message = blob_new(size);
        stream->messages_begun++;
        stream_update_charge(stream);
    }
    Blob *message = stream->message;
    if (read_to_fill(input, message->bytes, &message->used, size)) {
        /* It is no longer the stream's to pay for once it is queued elsewhere. */
        message->references++;
        drop_message(stream);
        dispatch(stream, (Bytes){message->bytes, size}, message);
        blob_release(message);
    }
}

void stream_receive(Stream *stream, Bytes bytes) {
    Reader input = reader_of(bytes);
    stream->received += bytes.size;
    stream->heard_at = stream->link->transport.engine->now;
    while (input.left && !stream->muted && !has_ended(stream)) {
        if (stream->link->is_raw) {
            hold(stream, bytes);
            return;
        }
        if (stream->prefix_size < MESSAGE_PREFIX_BYTES) {
            if (!read_to_fill(&input, stream->prefix, &stream->prefix_size, MESSAGE_PREFIX_BYTES))
                return;
            begin_message(stream);
        }
        /* The window keeps such a message from ending before the login, so it needs no room yet. */
        if (stream->awaits_login && stream->message_size > MAX_FIRST_MESSAGE_BYTES)
            queue_append(&stream->held, read_up_to(&input, SIZE_MAX), NULL);
        else if (!has_ended(stream))
            read_message(stream, &input);
    }
}

void stream_admit(Stream *stream) {
    if (!stream->awaits_login || has_ended(stream))
        return;
    stream->awaits_login = false;
    link_admit(stream->link);
    grant_window(stream, H2_OUR_WINDOW - LOGIN_WINDOW + stream->login_bytes);
    stream->our_window = H2_OUR_WINDOW;
    for (Queue *held = &stream->held; held->size; queue_drop(held, held->head->bytes.size)) {
        Reader input = reader_of(held->head->bytes);
        if (!has_ended(stream))
            read_message(stream, &input);
    }
}
