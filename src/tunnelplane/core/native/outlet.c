#include "outlet.h"

#include "endpoint.h"

static void destroy(Object *object) {
    Outlet *outlet = (Outlet *)object;
    object_release(outlet->budget);
    object_release(outlet->stream);
}

Outlet *outlet_new(Stream *stream, Bytes id, Framing framing, Budget *budget) {
    Outlet *outlet = object_new(stream->object.engine, sizeof *outlet + id.size, destroy);
    outlet->stream = object_retain(stream);
    outlet->budget = object_retain(budget);
    outlet->framing = framing;
    outlet->id = (Bytes){memcpy(outlet + 1, id.data, id.size), id.size};
    return outlet;
}

static void join_line(Outlet *outlet, Node *line, Node *place) {
    if (!node_listed(place)) {
        list_append(line, place);
        object_retain(outlet);
        link_flush_soon(outlet->stream->link);
    }
}

static void leave_line(Outlet *outlet, Node *place) {
    if (node_listed(place)) {
        node_remove(place);
        object_release(outlet);
    }
}

static void update_charge(Outlet *outlet) {
    size_t size = outlet->queue.size - MESSAGE_PREFIX_BYTES * outlet->messages;
    budget_update(outlet->budget, &outlet->charged, size);
}

void outlet_ask_for_turn(Outlet *outlet) {
    if (outlet->stream->can_queue)
        join_line(outlet, &outlet->stream->sending, &outlet->sending);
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
    join_line(outlet, &outlet->stream->acking, &outlet->acking);
}

void outlet_discard(Outlet *outlet) {
    object_retain(outlet);
    queue_clear(&outlet->queue);
    outlet->messages = 0;
    update_charge(outlet);
    leave_line(outlet, &outlet->acking);
    leave_line(outlet, &outlet->sending);
    /* The stream's end may have been waiting for this data. */
    if (outlet->stream->trailers)
        link_flush_soon(outlet->stream->link);
    object_release(outlet);
}

void outlet_give_ack(Outlet *outlet, Queue *leaving) {
    /* With room for one byte, exactly one message leaves. */
    if (outlet->ack_follows_first && !outlet->first_has_left)
        outlet_give_data(outlet, leaving, 1);
    Frame frame = {.type = FRAME_ACK, .id = outlet->id, .ack = outlet->ack};
    frame_append(leaving, stream_sends(outlet->stream), &frame);
    leave_line(outlet, &outlet->acking);
}

void outlet_give_data(Outlet *outlet, Queue *leaving, size_t room) {
    Queue *queue = &outlet->queue;
    if (!queue->size && outlet->source)
        endpoint_fill_outlet(outlet->source);
    outlet->first_has_left |= outlet->messages > 0;

    size_t share = MIN(room, TURN_BYTES / 2);
    if (queue->size <= share) {
        queue_move(leaving, queue, queue->size);
        outlet->messages = 0;
    }
    for (size_t end = leaving->size + share; queue->size && leaving->size < end; outlet->messages--)
        queue_move(leaving, queue, first_message_size(queue));
    update_charge(outlet);

    node_remove(&outlet->sending);
    if (queue->size) {
        list_append(&outlet->stream->sending, &outlet->sending);
        return;
    }
    if (outlet->source)
        endpoint_on_room(outlet->source);
    object_release(outlet);
}
