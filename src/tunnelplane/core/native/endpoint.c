#include "endpoint.h"

static Engine *engine_of(const Endpoint *endpoint) {
    return endpoint->object.engine;
}

static bool carries_datagrams(const Endpoint *endpoint) {
    return endpoint->options.framing == FRAMING_DATAGRAM;
}

static void wake(Endpoint *endpoint) {
    endpoint->python_waits = false;
    event_wake(endpoint, &endpoint->wake_waiting);
}

void endpoint_watch_progress(Endpoint *endpoint) {
    endpoint->watched = true;
}

static void report_progress(Endpoint *endpoint) {
    if (endpoint->watched)
        wake(endpoint);
}

static void detach(Endpoint *endpoint) {
    if (endpoint->carrier)
        endpoint->carrier->detach(endpoint);
    endpoint->carrier = NULL;
    task_cancel(&endpoint->deliver);
    task_cancel(&endpoint->delayed_ack);
}

void endpoint_stop(Endpoint *endpoint, Ending ending, int error) {
    if (endpoint_is_running(endpoint)) {
        endpoint->error = error;
        endpoint->ending = ending;
        detach(endpoint);
        wake(endpoint);
    }
}

static void finish_if_done(Endpoint *endpoint) {
    bool sent_all =
        endpoint->fin_sent && (endpoint->sender.fin_acked || !endpoint->peer_has_offsets);
    if (endpoint->fin_delivered && (sent_all || endpoint->draining || carries_datagrams(endpoint)))
        endpoint_stop(endpoint, ENDING_FINISHED, 0);
}

void endpoint_count_drop(Endpoint *endpoint, uint64_t *counter) {
    ++*counter;
    if (!endpoint->drop_is_reported)
        wake(endpoint);
    endpoint->drop_is_reported = true;
}

static Bytes within_limit(const Endpoint *endpoint, Bytes bytes) {
    uint64_t used = endpoint->sender.sent + endpoint->delivered + endpoint->inbox_payload;
    uint64_t limit = endpoint->options.max_bytes;
    if (limit && bytes.size > limit - used)
        bytes.size = carries_datagrams(endpoint) ? 0 : limit - used;
    return bytes;
}

size_t endpoint_queued(const Endpoint *endpoint) {
    return endpoint->inbox_payload + (endpoint->outlet ? endpoint->outlet->charged : 0);
}

size_t endpoint_unacked(const Endpoint *endpoint) {
    bool fin_is_unacked = endpoint->fin_sent && !endpoint->sender.fin_acked;
    return endpoint->options.retain && !endpoint->closed ? endpoint->retained.size + fin_is_unacked
                                                         : 0;
}

/* Sending */

static void send_data(Endpoint *endpoint, Bytes payload, Blob *owner, uint64_t offset, bool fin) {
    outlet_send_data(
        endpoint->outlet,
        (Frame){
            .payload = payload, .owner = owner, .fin = fin, .has_offset = true, .offset = offset});
}

static void charge_retained(Endpoint *endpoint) {
    budget_update_retained(endpoint->budget, &endpoint->retained_charged, endpoint->retained.size);
}

static bool is_resending(const Endpoint *endpoint) {
    return endpoint->to_resend.size || endpoint->fin_to_resend;
}

/* One frame at a time, so that many tunnels which resume together do not burst their budget. */
static void resend_next(Endpoint *endpoint) {
    Queue *queue = &endpoint->to_resend;
    uint64_t offset = endpoint->sender.sent - queue->size;
    if (queue->size) {
        size_t turn = stream_turn(endpoint->outlet->stream);
        Bytes piece = {queue->head->bytes.data, MIN(queue->head->bytes.size, turn)};
        send_data(endpoint, piece, queue->head->blob, offset, false);
        queue_drop(queue, piece.size);
    } else {
        send_data(endpoint, (Bytes){0}, NULL, offset, true);
        endpoint->fin_to_resend = false;
    }
}

static void resend_all(Endpoint *endpoint) {
    while (is_resending(endpoint))
        resend_next(endpoint);
}

uint64_t endpoint_credit(const Endpoint *endpoint) {
    if (!endpoint->outlet || !endpoint->outlet->stream->can_queue || endpoint->fin_sent ||
        is_resending(endpoint))
        return 0;
    /* A peer may grant credit without end, and confirm no delivery. */
    size_t most = endpoint->options.retain ? budget_most_retained(endpoint->budget) : SIZE_MAX;
    return MIN(sender_available(&endpoint->sender), most - MIN(endpoint->retained.size, most));
}

size_t endpoint_frame_room(const Endpoint *endpoint) {
    return MIN(endpoint_credit(endpoint), stream_turn(endpoint->outlet->stream));
}

size_t endpoint_emit(Endpoint *endpoint, Bytes bytes, Blob *owner) {
    Bytes allowed = within_limit(endpoint, bytes);
    if (allowed.size) {
        send_data(endpoint, allowed, owner, endpoint->sender.sent, false);
        sender_spend(&endpoint->sender, allowed.size, engine_of(endpoint)->now);
        report_progress(endpoint);
        if (endpoint->options.retain)
            queue_append(&endpoint->retained, allowed, owner);
        charge_retained(endpoint);
    }
    if (allowed.size < bytes.size)
        endpoint_stop(endpoint, ENDING_BYTE_LIMIT, 0);
    return allowed.size;
}

static size_t write_datagram(Endpoint *endpoint, Bytes datagram) {
    if (datagram.size > endpoint->options.max_datagram_bytes)
        endpoint_count_drop(endpoint, &endpoint->dropped_too_large);
    else if (!datagram.size || datagram.size > endpoint_credit(endpoint) ||
             endpoint->outlet->charged >= INITIAL_WINDOW)
        endpoint_count_drop(endpoint, &endpoint->dropped_no_room);
    else
        return endpoint_emit(endpoint, datagram, NULL);
    return 0;
}

size_t endpoint_write(Endpoint *endpoint, Bytes bytes) {
    if (!endpoint_is_running(endpoint))
        return 0;
    if (endpoint->draining)
        return bytes.size;
    if (carries_datagrams(endpoint))
        return write_datagram(endpoint, bytes);
    size_t written = 0;
    while (written < bytes.size && endpoint_is_running(endpoint) && endpoint_credit(endpoint) &&
           endpoint->outlet->charged < TURN_BYTES) {
        size_t size = MIN(bytes.size - written, endpoint_frame_room(endpoint));
        Blob *copy = blob_new(size);
        Bytes piece = {memcpy(copy->bytes, bytes.data + written, size), copy->used = size};
        written += endpoint_emit(endpoint, piece, copy);
        blob_release(copy);
    }
    endpoint->python_waits |= written < bytes.size || !sender_available(&endpoint->sender);
    return written;
}

void endpoint_write_eof(Endpoint *endpoint) {
    if (!endpoint_is_running(endpoint) || endpoint->fin_sent || endpoint->draining)
        return;
    endpoint->fin_sent = true;
    report_progress(endpoint);
    if (is_resending(endpoint))
        endpoint->fin_to_resend = true;
    else if (endpoint->outlet)
        send_data(endpoint, (Bytes){0}, NULL, endpoint->sender.sent, true);
    finish_if_done(endpoint);
}

void endpoint_send(Endpoint *endpoint, Bytes message) {
    resend_all(endpoint);
    if (endpoint->outlet)
        outlet_send(endpoint->outlet, message);
}

void endpoint_on_room(Endpoint *endpoint) {
    if (is_resending(endpoint))
        outlet_ask_for_turn(endpoint->outlet);
    else if (endpoint->carrier)
        endpoint->carrier->on_room(endpoint);
    else if (endpoint->python_waits)
        wake(endpoint);
}

void endpoint_fill_outlet(Endpoint *endpoint) {
    if (is_resending(endpoint))
        resend_next(endpoint);
    else if (endpoint->carrier)
        endpoint->carrier->fill_outlet(endpoint);
}

static void take_ack(Endpoint *endpoint, const Ack *ack) {
    Sender *sender = &endpoint->sender;
    sender_take_ack(sender, ack, engine_of(endpoint)->now);
    sender->fin_acked &= endpoint->fin_sent;
    uint64_t oldest = sender->sent - endpoint->retained.size;
    if (ack->delivered > oldest)
        queue_drop(&endpoint->retained, MIN(ack->delivered, sender->sent) - oldest);
    charge_retained(endpoint);
    report_progress(endpoint);
    endpoint_on_room(endpoint);
    finish_if_done(endpoint);
}

void endpoint_stop_retaining(Endpoint *endpoint) {
    endpoint->options.retain = false;
    queue_clear(&endpoint->retained);
    charge_retained(endpoint);
    if (endpoint->carrier)
        endpoint_on_room(endpoint);
}

/* Receiving */

static void send_ack(Endpoint *endpoint) {
    task_cancel(&endpoint->delayed_ack);
    if (endpoint->outlet && endpoint->ending == RUNNING && !endpoint->draining) {
        Ack ack = receiver_make_ack(&endpoint->receiver, engine_of(endpoint)->now);
        ack.seq = endpoint->last_seq;
        ack.fin = endpoint->fin_delivered;
        outlet_send_ack(endpoint->outlet, &ack);
    }
}

static void send_delayed_ack(Task *task) {
    send_ack(CONTAINER(task, Endpoint, delayed_ack));
}

static void return_credit(Endpoint *endpoint, uint64_t size) {
    if (receiver_consume(&endpoint->receiver, size, engine_of(endpoint)->now))
        send_ack(endpoint);
    else if (endpoint->peer_has_offsets)
        task_delay(engine_of(endpoint), &endpoint->delayed_ack);
}

void endpoint_consume(Endpoint *endpoint, size_t size, bool delivered) {
    budget_update(endpoint->budget, &endpoint->inbox_payload, endpoint->inbox_payload - size);
    if (delivered)
        endpoint->delivered += size;
    return_credit(endpoint, size);
    if (endpoint->over_limit && !endpoint->inbox.size)
        endpoint_stop(endpoint, ENDING_BYTE_LIMIT, 0);
}

void endpoint_deliver_fin(Endpoint *endpoint) {
    if (endpoint->ending == RUNNING && !endpoint->fin_delivered) {
        endpoint->fin_delivered = true;
        send_ack(endpoint);
        finish_if_done(endpoint);
    }
}

static void deliver(Task *task) {
    Endpoint *endpoint = CONTAINER(task, Endpoint, deliver);
    endpoint->carrier->deliver(endpoint);
}

void endpoint_deliver_soon(Endpoint *endpoint) {
    if (endpoint->carrier)
        task_schedule(engine_of(endpoint), PHASE_DELIVER, &endpoint->deliver);
    else if (endpoint->python_waits)
        wake(endpoint);
}

/* Delivery waits for the end of a turn, but what came before a stop must not be lost to that. */
static void deliver_now(Endpoint *endpoint) {
    while (node_listed(&endpoint->deliver.node)) {
        task_cancel(&endpoint->deliver);
        deliver(&endpoint->deliver);
    }
}

static void store(Endpoint *endpoint, Bytes payload, Blob *owner) {
    if (carries_datagrams(endpoint) && payload.size > endpoint->options.max_datagram_bytes) {
        endpoint->receiver.received += payload.size;
        endpoint_count_drop(endpoint, &endpoint->dropped_too_large);
        return_credit(endpoint, payload.size);
        return;
    }
    Bytes allowed = within_limit(endpoint, payload);
    endpoint->over_limit = allowed.size < payload.size;
    endpoint->receiver.received += allowed.size;
    if (allowed.size && carries_datagrams(endpoint)) {
        uint8_t *out = queue_extend(&endpoint->inbox, DATAGRAM_PREFIX_BYTES + allowed.size);
        memcpy(put_big_endian(out, (uint32_t)allowed.size, DATAGRAM_PREFIX_BYTES), allowed.data,
               allowed.size);
    } else {
        queue_append(&endpoint->inbox, allowed, owner);
    }
    budget_update(endpoint->budget, &endpoint->inbox_payload,
                  endpoint->inbox_payload + allowed.size);
}

static FrameType receives(const Endpoint *endpoint) {
    FrameType sends = frame_type_of(endpoint->options.framing);
    return sends == FRAME_REQUEST_CHUNK    ? FRAME_RESPONSE_CHUNK
           : sends == FRAME_RESPONSE_CHUNK ? FRAME_REQUEST_CHUNK
                                           : FRAME_DATA;
}

static Ending take_data(Endpoint *endpoint, const Frame *frame) {
    Receiver *receiver = &endpoint->receiver;
    if (frame->payload.size > MAX_FRAME_BYTES || frame->type != receives(endpoint))
        return ENDING_VIOLATION;
    bool may_skip = endpoint->may_skip;
    endpoint->may_skip = false;
    endpoint->last_seq = frame->seq;
    endpoint->peer_has_offsets |= frame->has_offset;

    Reader payload = reader_of(frame->payload);
    uint64_t offset = frame->has_offset ? frame->offset : receiver->received;
    if (offset > receiver->received) {
        if (!may_skip)
            return ENDING_GAP;
        if (offset > receiver->limit)
            return ENDING_VIOLATION;
        uint64_t missing = offset - receiver->received;
        receiver->received = offset;
        return_credit(endpoint, missing);
    } else if (offset < receiver->received) {
        uint64_t repeated = receiver->received - offset;
        if (frame->fin && payload.left < repeated)
            return ENDING_VIOLATION;
        read_bytes(&payload,
                   carries_datagrams(endpoint) ? payload.left : MIN(repeated, payload.left));
    }
    if (payload.left) {
        if (endpoint->fin_received || !receiver_has_room(receiver, payload.left, frame->has_offset))
            return ENDING_VIOLATION;
        store(endpoint, read_up_to(&payload, SIZE_MAX), frame->owner);
    }
    endpoint->fin_received |= frame->fin && !endpoint->over_limit;
    endpoint_deliver_soon(endpoint);
    return endpoint->over_limit && !endpoint->inbox.size ? ENDING_BYTE_LIMIT : RUNNING;
}

void endpoint_take(Endpoint *endpoint, const Frame *frame) {
    if (endpoint->ending != RUNNING || endpoint->draining)
        return;
    if (frame->type == FRAME_ACK) {
        take_ack(endpoint, &frame->ack);
    } else if (!endpoint->over_limit) {
        Ending ending = take_data(endpoint, frame);
        if (ending != RUNNING) {
            deliver_now(endpoint);
            endpoint_stop(endpoint, ending, 0);
        }
    }
}

ssize_t endpoint_begin_read(Endpoint *endpoint, size_t max_bytes) {
    if (endpoint->inbox.size && carries_datagrams(endpoint)) {
        Reader reader = reader_of(endpoint->inbox.head->bytes);
        return read_big_endian(&reader, DATAGRAM_PREFIX_BYTES);
    }
    if (endpoint->inbox.size)
        return (ssize_t)MIN(max_bytes, endpoint->inbox.size);
    if (endpoint->fin_received && !endpoint->closed) {
        endpoint_deliver_fin(endpoint);
        return 0;
    }
    endpoint->python_waits = true;
    return -1;
}

void endpoint_read(Endpoint *endpoint, uint8_t *out, size_t size) {
    if (carries_datagrams(endpoint))
        queue_drop(&endpoint->inbox, DATAGRAM_PREFIX_BYTES);
    queue_take(&endpoint->inbox, out, size);
    endpoint_consume(endpoint, size, true);
}

/* Joining and leaving streams */

static void join(Endpoint *endpoint, Stream *stream, Bytes id) {
    if (stream->retired)
        return;
    endpoint->claim = claim_open(stream, id);
    endpoint->claim->endpoint = endpoint;
    endpoint->outlet = outlet_new(stream, id, endpoint->options.framing, endpoint->budget);
    endpoint->outlet->source = endpoint;
}

static void leave(Endpoint *endpoint, bool discard) {
    Outlet *outlet = endpoint->outlet;
    if (!outlet)
        return;
    if (discard)
        outlet_discard(outlet);
    else
        resend_all(endpoint);
    queue_clear(&endpoint->to_resend);
    endpoint->fin_to_resend = false;
    endpoint->claim->endpoint = outlet->source = NULL;
    claim_close_if_unused(endpoint->claim);
    endpoint->claim = NULL;
    endpoint->outlet = NULL;
    object_release(outlet);
}

void endpoint_suspend(Endpoint *endpoint) {
    leave(endpoint, true);
}

Ack endpoint_position(const Endpoint *endpoint) {
    return (Ack){.seq = endpoint->last_seq,
                 .limit = endpoint->receiver.limit,
                 .delivered = endpoint->receiver.consumed,
                 .fin = endpoint->fin_delivered};
}

void endpoint_resume(Endpoint *endpoint, Stream *stream, Bytes id, const Ack *peer) {
    join(endpoint, stream, id);
    uint64_t sent = endpoint->sender.sent;
    uint64_t oldest = carries_datagrams(endpoint) ? 0 : sent - endpoint->retained.size;
    if (peer->delivered < oldest || peer->delivered > sent) {
        endpoint_stop(endpoint, ENDING_VIOLATION, 0);
        return;
    }
    endpoint->may_skip = carries_datagrams(endpoint);
    send_ack(endpoint);
    if (endpoint->outlet && !endpoint->draining) {
        if (carries_datagrams(endpoint))
            send_data(endpoint, (Bytes){0}, NULL, sent, false);
        queue_share(&endpoint->to_resend, &endpoint->retained);
        queue_drop(&endpoint->to_resend, peer->delivered - oldest);
        endpoint->fin_to_resend = endpoint->fin_sent && !peer->fin && !endpoint->sender.fin_acked;
    }
    take_ack(endpoint, peer);
}

void endpoint_drain(Endpoint *endpoint) {
    if (!endpoint_is_running(endpoint))
        return;
    endpoint->draining = true;
    endpoint->fin_received = !endpoint->over_limit;
    queue_clear(&endpoint->to_resend);
    endpoint->fin_to_resend = false;
    endpoint_stop_retaining(endpoint);
    endpoint_deliver_soon(endpoint);
    finish_if_done(endpoint);
}

void endpoint_close(Endpoint *endpoint, bool discard) {
    if (endpoint->closed)
        return;
    deliver_now(endpoint);
    endpoint->closed = true;
    detach(endpoint);
    leave(endpoint, discard);
    queue_clear(&endpoint->inbox);
    queue_clear(&endpoint->retained);
    charge_retained(endpoint);
    budget_update(endpoint->budget, &endpoint->inbox_payload, 0);
    receiver_release(&endpoint->receiver);
}

/* Its handle closes it before releasing it, so little is left to free. */
static void destroy(Object *object) {
    object_release(((Endpoint *)object)->budget);
}

Endpoint *endpoint_new(Stream *stream, Bytes id, const EndpointOptions *options, Budget *budget) {
    Endpoint *endpoint = object_new(stream->object.engine, sizeof *endpoint, destroy);
    endpoint->options = *options;
    endpoint->options.retain &= options->framing == FRAMING_STREAM;
    endpoint->options.max_datagram_bytes = MIN(options->max_datagram_bytes, UINT16_MAX);
    endpoint->budget = object_retain(budget);
    endpoint->ending = RUNNING;
    endpoint->sender = sender_new();
    if (!options->wait_for_credit)
        endpoint->sender.limit = UINT64_MAX;
    endpoint->receiver = receiver_new(&budget->growth);
    endpoint->deliver.run = deliver;
    endpoint->delayed_ack.run = send_delayed_ack;
    join(endpoint, stream, id);
    return endpoint;
}
