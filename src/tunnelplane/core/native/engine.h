/* The pump's thread: epoll, tasks, timers, and the events that wait for Python.
 *
 * One mutex guards an engine and all its objects. When a turn of Trio ends, Python's thread runs
 * the tasks that its calls have scheduled. So it writes to links itself, and wakes no thread. */
#pragma once

#include "queue.h"

#include <pthread.h>
#include <sys/epoll.h>

typedef struct Engine Engine;

/* The counted header that begins every struct which Python can hold. */
typedef struct Object {
    Engine *engine;
    size_t references;
    void *handle; /* its Python object while that lives, guarded by the GIL */
    void (*destroy)(struct Object *);
} Object;

void *object_new(Engine *engine, size_t size, void (*destroy)(Object *));
void *object_retain(void *object);
void object_release(void *object);

/* A token bucket. It is full when it is zeroed. */
typedef struct {
    double spent, refilled_at;
} Allowance;

bool allowance_take(Allowance *allowance, double now, int burst, int per_second);

/* A turn reads all that is ready, and then writes once to each socket. */
typedef enum { PHASE_READ, PHASE_DELIVER, PHASE_FLUSH, PHASE_COUNT } Phase;

/* Work that waits for a phase of the engine's turn, or for a deadline. */
typedef struct Task {
    Node node;
    void (*run)(struct Task *);
    double deadline; /* if it is delayed */
} Task;

void task_schedule(Engine *engine, Phase phase, Task *task);
/* Runs it in a little under ACK_DELAY_SECONDS. Neither call moves a task that already waits. */
void task_delay(Engine *engine, Task *task);
void task_cancel(Task *task);

/* A borrowed socket and what epoll has said of it. */
typedef struct Watch {
    int fd;
    uint32_t interest; /* 0 while it is not watched */
    bool readable, blocked;
    /* A short read shows that a socket is empty, unless an end or urgent data cut it short. */
    bool read_to_the_end;
    void (*on_ready)(struct Watch *);
} Watch;

/* These return an errno, or 0. */
int watch_start(Engine *engine, Watch *watch, int fd, uint32_t interest);
int watch_block(Engine *engine, Watch *watch);
void watch_stop(Engine *engine, Watch *watch);
/* As recv, but it keeps `readable` up to date. */
ssize_t watch_receive(Watch *watch, uint8_t *buffer, size_t size);
/* Writes the start of a queue once, and drops what was sent. Returns an errno, or 0. */
int watch_send(Engine *engine, Watch *watch, Queue *queue, size_t *sent);
#define STREAM_INTEREST (EPOLLIN | EPOLLPRI | EPOLLRDHUP | EPOLLET)

typedef enum {
    EVENT_MESSAGE,
    EVENT_UNUSUAL_MESSAGE,
    EVENT_REQUEST,
    EVENT_HEADERS,
    EVENT_TRAILERS,
    EVENT_UNUSED_HEADERS, /* HPACK must still see them */
    EVENT_STREAM_END,
    EVENT_LINK_END,
    EVENT_WAKE,
    EVENT_DATAGRAM,
    EVENT_HEARD, /* the first bytes after a ping; its number counts the pings so far */
} EventKind;

/* This repeats core/floods.py. */
#define TURN_SECONDS 0.001

/* One place among the engine's turns, which several queues may share. */
typedef struct {
    Node node;   /* in the engine's `turns`, while `queues` is not empty */
    Node queues; /* those that have events; not initialized while `node` is unlisted */
} Place;

/* A queue of events. Each link has one, and the engine has one for all else. They are served in
 * turn. Those of anonymous links share a single place, and so do those of one key's links. */
typedef struct {
    Node node; /* in `place`, while it has events */
    Node events;
    Place own, *place;
    Place *shared; /* used in place of `own`, or NULL */
    bool anonymous;
} EventQueue;

/* Something that Python must be told. */
typedef struct Event {
    Node node;
    EventKind kind;
    Object *owner;   /* the link, endpoint, budget or port */
    Object *subject; /* a link's stream, or NULL */
    uint64_t number; /* a stream's id, a link's fault, or the size of a datagram's address */
    Bytes bytes;
    Blob *blob;
    void *claim; /* a message's Claim, a datagram's Source, or a wake's `waiting` flag */
    /* Runs when its turn has come, and says whether Python still needs to see it. */
    bool (*on_due)(struct Event *);
    void (*on_handled)(struct Event *);
} Event;

/* `blob` holds `bytes`, or is NULL if they must be copied. */
Event *event_post(EventKind kind, void *owner, Bytes bytes, Blob *blob);
Event *event_post_to(EventQueue *queue, EventKind kind, void *owner, Bytes bytes, Blob *blob);
/* Makes a queue wait in `place`, or in its own if that is NULL. */
void event_queue_share(Engine *engine, EventQueue *queue, Place *place);
/* Posts EVENT_WAKE, unless one waits already. */
void event_wake(void *owner, bool *waiting);
/* Asking for the next event says that the last has been handled. */
Event *event_next(Engine *engine);
/* The same for one queue, out of turn. */
Event *event_next_of(Engine *engine, EventQueue *queue);

/* One native pump: its thread, lock, epoll instance, tasks and events. */
struct Engine {
    pthread_mutex_t lock, next_in_line;
    pthread_t thread;
    unsigned forks; /* the process's count of forks when it was made */
    bool running;
    bool asleep;    /* the thread waits in epoll, and will not look for new tasks */
    bool postponed; /* Python's thread may have tasks to run; guarded by the GIL */
    _Atomic bool stopping;
    int epoll_fd, timer_fd, nudge_fd, events_fd;
    double now;

    Watch **watches; /* by descriptor, as epoll may report one that has since been given back */
    size_t watch_capacity;
    Node tasks[PHASE_COUNT], delayed;
    Task trim;
    bool timer_set;

    Node moved_routes; /* those that have passed a frame since Python last asked */

    EventQueue events;
    Node turns; /* the places that have events */
    Place anonymous_place;
    double turn_ends; /* 0 between turns */
    Event *current_event;
    bool events_signalled;

    /* Buffers for input, ciphertext and one TLS record. All sockets share them, so no task may
     * leave anything in them. */
    uint8_t *scratch, *sealed, *record;
};

#define SCRATCH_BYTES (4 * MIB)
#define SEALED_BYTES (512 * KIB)
#define RECORD_BYTES (16 * KIB)

/* Returns NULL and sets errno on failure. */
Engine *engine_new(void);
int engine_start(Engine *engine);
void engine_stop(Engine *engine);
void engine_free(Engine *engine);
/* A forked child has no pump thread and shares its parent's epoll, so it must not use it. */
bool engine_is_inherited(const Engine *engine);
void engine_lock(Engine *engine);
void engine_unlock(Engine *engine);
/* Leaves the tasks that are due to `engine_catch_up`, unless the thread gets to them first. */
void engine_unlock_lazily(Engine *engine);
void engine_catch_up(Engine *engine);
/* One turn of the thread, for a caller who holds no lock. Says whether it is idle. */
bool engine_turn(Engine *engine, bool may_sleep);
