/* The events that wait for Python, and whose turn it is. */
#include "engine.h"

#include <sys/eventfd.h>

static void wait_for_turn(Engine *engine, EventQueue *queue) {
    if (node_listed(&queue->node) || list_empty(&queue->events))
        return;
    Place *place = queue->shared ? queue->shared : &queue->own;
    queue->place = place = queue->anonymous ? &engine->anonymous_place : place;
    if (!node_listed(&place->node)) {
        list_init(&place->queues);
        list_append(&engine->turns, &place->node);
    }
    list_append(&place->queues, &queue->node);
}

static void stop_waiting(Engine *engine, EventQueue *queue) {
    if (!node_listed(&queue->node))
        return;
    node_remove(&queue->node);
    if (list_empty(&queue->place->queues)) {
        if (engine->turns.next == &queue->place->node)
            engine->turn_ends = 0;
        node_remove(&queue->place->node);
    }
}

void event_queue_share(Engine *engine, EventQueue *queue, Place *place) {
    stop_waiting(engine, queue);
    queue->shared = place;
    wait_for_turn(engine, queue);
}

Event *event_post_to(EventQueue *queue, EventKind kind, void *owner, Bytes bytes, Blob *blob) {
    Event *event = allocate(sizeof *event + (blob ? 0 : bytes.size));
    *event = (Event){.kind = kind, .owner = object_retain(owner), .bytes = bytes, .blob = blob};
    if (blob)
        blob->references++;
    else if (bytes.size)
        event->bytes.data = memcpy(event + 1, bytes.data, bytes.size);
    list_append(&queue->events, &event->node);
    wait_for_turn(event->owner->engine, queue);
    return event;
}

Event *event_post(EventKind kind, void *owner, Bytes bytes, Blob *blob) {
    return event_post_to(&((Object *)owner)->engine->events, kind, owner, bytes, blob);
}

static bool on_wake_due(Event *event) {
    *(bool *)event->claim = false;
    return true;
}

void event_wake(void *owner, bool *waiting) {
    if (!*waiting) {
        *waiting = true;
        Event *event = event_post(EVENT_WAKE, owner, (Bytes){0}, NULL);
        event->claim = waiting;
        event->on_due = on_wake_due;
    }
}

static void rotate(Node *list) {
    list_append(list, list_pop(list));
}

/* A turn is measured in time, since one event may cost a thousand times as much as another. */
static EventQueue *choose_queue(Engine *engine) {
    if (list_empty(&engine->turns))
        return NULL;
    Place *place = CONTAINER(engine->turns.next, Place, node);
    if (engine->turn_ends && engine->now >= engine->turn_ends) {
        if (place != &engine->anonymous_place)
            rotate(&place->queues);
        rotate(&engine->turns);
        engine->turn_ends = 0;
        place = CONTAINER(engine->turns.next, Place, node);
    }
    if (!engine->turn_ends)
        engine->turn_ends = engine->now + TURN_SECONDS;
    EventQueue *queue = CONTAINER(place->queues.next, EventQueue, node);
    /* Anonymous links take one event each. */
    if (place == &engine->anonymous_place)
        rotate(&place->queues);
    return queue;
}

static Event *take_event(Engine *engine, EventQueue *queue) {
    Node *node = queue ? list_pop(&queue->events) : NULL;
    if (node && list_empty(&queue->events))
        stop_waiting(engine, queue);
    return node ? CONTAINER(node, Event, node) : NULL;
}

Event *event_next_of(Engine *engine, EventQueue *queue) {
    for (;;) {
        Event *event = engine->current_event;
        if (event) {
            if (event->on_handled)
                event->on_handled(event);
            blob_release(event->blob);
            object_release(event->subject);
            object_release(event->owner);
            free(event);
        }
        engine->current_event = event = take_event(engine, queue ? queue : choose_queue(engine));
        if (!event || !event->on_due || event->on_due(event))
            return event;
    }
}

Event *event_next(Engine *engine) {
    Event *event = event_next_of(engine, NULL);
    if (!event) {
        /* The signal is written outside the lock, so a late one may be there in any case. */
        eventfd_t count;
        eventfd_read(engine->events_fd, &count);
        engine->events_signalled = false;
    }
    return event;
}
