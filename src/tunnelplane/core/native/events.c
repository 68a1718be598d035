/* The events that wait for Python, and whose turn it is. */
#include "engine.h"

#include <sys/eventfd.h>

static void wait_for_turn(Engine *engine, EventQueue *queue) {
    if (node_listed(&queue->node) || list_empty(&queue->events))
        return;
    list_append(queue->anonymous ? &engine->anonymous_turns : &engine->turns, &queue->node);
    if (queue->anonymous && !node_listed(&engine->anonymous_place))
        list_append(&engine->turns, &engine->anonymous_place);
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

/* A turn is measured in time, since one event may cost a thousand times as much as another. */
static EventQueue *choose_queue(Engine *engine) {
    if (engine->turn_ends && engine->now >= engine->turn_ends && !list_empty(&engine->turns)) {
        list_append(&engine->turns, list_pop(&engine->turns));
        engine->turn_ends = 0;
    }
    if (engine->turns.next == &engine->anonymous_place && list_empty(&engine->anonymous_turns)) {
        list_pop(&engine->turns);
        engine->turn_ends = 0;
    }
    if (list_empty(&engine->turns))
        return NULL;
    if (!engine->turn_ends)
        engine->turn_ends = engine->now + TURN_SECONDS;
    if (engine->turns.next != &engine->anonymous_place)
        return CONTAINER(engine->turns.next, EventQueue, node);
    /* Anonymous links take one event each. */
    EventQueue *queue = CONTAINER(list_pop(&engine->anonymous_turns), EventQueue, node);
    wait_for_turn(engine, queue);
    return queue;
}

static Event *take_event(Engine *engine, EventQueue *queue) {
    Node *node = queue ? list_pop(&queue->events) : NULL;
    if (node && list_empty(&queue->events)) {
        if (engine->turns.next == &queue->node)
            engine->turn_ends = 0;
        node_remove(&queue->node);
    }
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
