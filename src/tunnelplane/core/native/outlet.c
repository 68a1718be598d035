#include "outlet.h"

#include "endpoint.h"

static void destroy(Object *object) {
    Outlet *outlet = (Outlet *)object;
    share_release(&outlet->stream->turns, outlet->share);
    object_release(outlet->budget);
    object_release(outlet->stream);
}

Outlet *outlet_new(Stream *stream, Bytes id, Framing framing, Budget *budget) {
    Outlet *outlet = object_new(stream->object.engine, sizeof *outlet + id.size, destroy);
    outlet->stream = object_retain(stream);
    outlet->budget = object_retain(budget);
    outlet->share = share_open(&stream->turns, budget);
    outlet->framing = framing;
    outlet->id = (Bytes){memcpy(outlet + 1, id.data, id.size), id.size};
    return outlet;
}

static void stop_acking(Outlet *outlet) {
    if (node_listed(&outlet->acking)) {
        node_remove(&outlet->acking);
        object_release(outlet);
    }
}

static void update_charge(Outlet *outlet) {
    size_t size = outlet->queue.size - MESSAGE_PREFIX_BYTES * outlet->messages;
    budget_update(outlet->budget, &outlet->charged, size);
}

void outlet_ask_for_turn(Outlet *outlet) {
    if (outlet->stream->can_queue && !node_listed(&outlet->sending)) {
        turns_join(&outlet->stream->turns, outlet);
        link_flush_soon(outlet->stream->link);
    }
}

static void count_message(Outlet *outlet) {
    outlet->messages++;
    update_charge(outlet);
    outlet_ask_for_turn(outlet);
}

void outlet_send(Outlet *outlet, Bytes message) {
    if (outlet->stream->can_queue) {
        message_append(&outlet->queue, message);
        count_message(outlet);
    }
}

void outlet_send_data(Outlet *outlet, Frame frame) {
    if (!outlet->stream->can_queue)
        return;
    uint64_t sent = outlet->frames_sent++;
    frame.type = frame_type_of(outlet->framing);
    frame.seq = (uint32_t)(frame.type == FRAME_DATA ? sent % UINT32_MAX + 1 : sent);
    frame.id = outlet->id;
    frame_append(&outlet->queue, stream_sends(outlet->stream), &frame);
    count_message(outlet);
}

void outlet_send_ack(Outlet *outlet, const Ack *ack) {
    if (!outlet->stream->can_queue)
        return;
    Ack waiting = node_listed(&outlet->acking) ? outlet->ack : (Ack){0};
    outlet->ack = (Ack){
        .seq = ack->seq,
        .credits = (uint32_t)MIN((uint64_t)waiting.credits + ack->credits, UINT32_MAX),
        .limit = MAX(waiting.limit, ack->limit),
        .delivered = MAX(waiting.delivered, ack->delivered),
        .fin = waiting.fin || ack->fin,
    };
    outlet->ack_follows_first = outlet->messages > 0;
    if (!node_listed(&outlet->acking)) {
        object_retain(outlet);
        list_append(&outlet->stream->acking, &outlet->acking);
        link_flush_soon(outlet->stream->link);
    }
}

void outlet_discard(Outlet *outlet) {
    object_retain(outlet);
    queue_clear(&outlet->queue);
    outlet->messages = 0;
    update_charge(outlet);
    stop_acking(outlet);
    turns_leave(outlet);
    /* The stream's end may have been waiting for this data. */
    if (outlet->stream->trailers)
        link_flush_soon(outlet->stream->link);
    object_release(outlet);
}

void outlet_give_ack(Outlet *outlet, Queue *leaving) {
    if (outlet->ack_follows_first && !outlet->first_has_left && outlet->queue.size) {
        outlet_give_message(outlet, leaving);
        if (!outlet->queue.size)
            outlet_on_empty(outlet);
    }
    Frame frame = {.type = FRAME_ACK, .id = outlet->id, .ack = outlet->ack};
    frame_append(leaving, stream_sends(outlet->stream), &frame);
    stop_acking(outlet);
}

/* Replaces the first message with frames of `turn` bytes, if it is a frame with an offset. */
static void split_first(Outlet *outlet, size_t size, size_t turn) {
    Blob *blob = blob_new(size);
    queue_take(&outlet->queue, blob->bytes, size);
    Bytes message = {blob->bytes + MESSAGE_PREFIX_BYTES, size - MESSAGE_PREFIX_BYTES};
    Direction direction = stream_sends(outlet->stream);
    Queue pieces = {0};
    Frame frame;
    if (message_parse(message, direction, &frame) == MESSAGE_FRAME && frame.has_offset) {
        for (; frame.payload.size > turn; outlet->messages++) {
            Frame piece = frame;
            piece.payload.size = turn;
            piece.fin = false;
            frame_append(&pieces, direction, &piece);
            frame.payload = (Bytes){frame.payload.data + turn, frame.payload.size - turn};
            frame.offset += turn;
        }
        frame_append(&pieces, direction, &frame);
    } else {
        message_append(&pieces, message);
        outlet->first_stays_whole = true;
    }
    queue_prepend(&outlet->queue, &pieces);
    blob_release(blob);
    update_charge(outlet);
}

size_t outlet_next_size(Outlet *outlet, size_t turn) {
    if (!outlet->queue.size && outlet->source)
        endpoint_fill_outlet(outlet->source);
    if (!outlet->queue.size)
        return 0;
    size_t size = first_message_size(&outlet->queue);
    if (outlet->splits && !outlet->first_stays_whole && turn < TURN_BYTES && size > 2 * turn &&
        size <= MAX_FRAME_BYTES + 2 * MAX_KEY_BYTES)
        split_first(outlet, size, turn);
    return first_message_size(&outlet->queue);
}

void outlet_give_message(Outlet *outlet, Queue *leaving) {
    queue_move(leaving, &outlet->queue, first_message_size(&outlet->queue));
    outlet->messages--;
    outlet->first_has_left = true;
    outlet->first_stays_whole = false;
    update_charge(outlet);
}

void outlet_on_empty(Outlet *outlet) {
    turns_leave(outlet);
    if (outlet->source)
        endpoint_on_room(outlet->source);
}
