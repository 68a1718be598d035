/* A frame overtakes Python's queue only if no message with its id waits there. Otherwise it joins
 * the queue, and is offered to its route or endpoint again when its turn comes. */
#include "stream.h"

#include "endpoint.h"

static Claim *find_claim(const Stream *stream, Bytes id) {
    return id.size <= MAX_KEY_BYTES ? (Claim *)table_find(&stream->claims, id) : NULL;
}

bool id_is_taken(const Stream *stream, Bytes id) {
    const Claim *claim = find_claim(stream, id);
    return claim && (claim->route || claim->endpoint);
}

Claim *claim_open(Stream *stream, Bytes id) {
    Claim *claim = find_claim(stream, id);
    if (!claim) {
        claim = table_add(&stream->claims, id, sizeof *claim);
        claim->stream = stream;
    }
    return claim;
}

void claim_close_if_unused(Claim *claim) {
    if (!claim->route && !claim->endpoint && !claim->waiting)
        table_delete(&claim->stream->claims, &claim->entry);
}

static void retire_claim(Entry *entry) {
    Claim *claim = (Claim *)entry;
    if (claim->route)
        route_remove(claim->route);
    else if (claim->endpoint)
        endpoint_suspend(claim->endpoint);
}

void claims_retire(Stream *stream) {
    stream->retired = true;
    table_visit(&stream->claims, retire_claim);
}

static void destroy_route(Object *object) {
    object_release(((Route *)object)->outlet);
}

Route *route_new(Stream *stream, Bytes id, Outlet *outlet, uint64_t capacity, uint64_t max_bytes) {
    Route *route = object_new(stream->object.engine, sizeof *route, destroy_route);
    route->outlet = object_retain(outlet);
    route->capacity = capacity;
    route->max_bytes = max_bytes ? max_bytes : UINT64_MAX;
    if (!stream->retired) {
        route->claim = claim_open(stream, id);
        route->claim->route = object_retain(route);
    }
    return route;
}

void route_remove(Route *route) {
    if (route->claim) {
        node_remove(&route->moved);
        route->claim->route = NULL;
        claim_close_if_unused(route->claim);
        route->claim = NULL;
        object_release(route);
    }
}

static bool route_take(Route *route, const Frame *frame) {
    Outlet *outlet = route->outlet;
    if (!node_listed(&route->moved))
        list_append(&route->object.engine->moved_routes, &route->moved);
    if (frame->type == FRAME_ACK) {
        route->ack_frames++;
        outlet_send_ack(outlet, &frame->ack);
        return true;
    }
    if (frame->type != frame_type_of(outlet->framing) || frame->payload.size > MAX_FRAME_BYTES ||
        outlet->charged >= route->capacity || outlet->budget->used > outlet->budget->limit ||
        route->payload_bytes + frame->payload.size > route->max_bytes)
        return false;
    route->data_frames++;
    route->payload_bytes += frame->payload.size;
    if (frame->payload.size)
        route->last_size = frame->payload.size;
    if (frame->fin)
        route->fin = true;
    outlet_send_data(outlet, *frame);
    return true;
}

static bool offer(Claim *claim, Frame *frame, Blob *owner) {
    frame->owner = owner;
    if (claim && claim->endpoint) {
        endpoint_take(claim->endpoint, frame);
        return true;
    }
    return claim && claim->route && route_take(claim->route, frame);
}

static MessageKind parse(const Stream *stream, Bytes message, Frame *frame) {
    return message_parse(message, stream->link->is_server ? UPSTREAM : DOWNSTREAM, frame);
}

bool dispatch_now(Stream *stream, Bytes message, Blob *owner) {
    Frame frame;
    return parse(stream, message, &frame) == MESSAGE_FRAME &&
           offer(find_claim(stream, frame.id), &frame, owner);
}

static bool on_message_due(Event *event) {
    Stream *stream = (Stream *)event->subject;
    stream->waiting_bytes -= event->bytes.size;
    stream_update_charge(stream);
    return !stream->muted && !stream->link->muted &&
           !(event->claim && dispatch_now(stream, event->bytes, event->blob));
}

static void on_message_handled(Event *event) {
    Claim *claim = event->claim;
    if (claim) {
        claim->waiting--;
        claim_close_if_unused(claim);
    }
    if (event->kind == EVENT_UNUSUAL_MESSAGE)
        ((Stream *)event->subject)->unusual_waiting--;
    link_on_handled(event);
}

void dispatch(Stream *stream, Bytes message, Blob *owner) {
    Frame frame;
    MessageKind kind = parse(stream, message, &frame);
    if (kind == MESSAGE_FRAME && !stream->unusual_waiting) {
        Claim *claim = find_claim(stream, frame.id);
        if (claim && !claim->waiting && offer(claim, &frame, owner))
            return;
    }
    EventKind event_kind = kind == MESSAGE_UNUSUAL ? EVENT_UNUSUAL_MESSAGE : EVENT_MESSAGE;
    Event *event = link_post(stream->link, event_kind, stream, message, owner);
    stream->waiting_bytes += message.size;
    stream_update_charge(stream);
    event->on_due = on_message_due;
    event->on_handled = on_message_handled;
    if (kind == MESSAGE_UNUSUAL) {
        stream->unusual_waiting++;
    } else if (kind != MESSAGE_OTHER && frame.id.size <= MAX_KEY_BYTES) {
        Claim *claim = event->claim = claim_open(stream, frame.id);
        claim->waiting++;
    }
}
