#include "engine.h"

#include <errno.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <time.h>
#include <unistd.h>

#define READY_PER_TURN 256
#define VECTORS_PER_WRITE 64
/* Tasks that fall due this close together share a wake-up. */
#define TIMER_SLACK_SECONDS 0.05

void *object_new(Engine *engine, size_t size, void (*destroy)(Object *)) {
    Object *object = allocate_zeroed(size);
    *object = (Object){engine, 1, NULL, destroy};
    return object;
}

void *object_retain(void *object) {
    ((Object *)object)->references++;
    return object;
}

void object_release(void *pointer) {
    Object *object = pointer;
    if (object && !--object->references) {
        if (object->destroy)
            object->destroy(object);
        free(object);
    }
}

static void read_clock(Engine *engine) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    engine->now = (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

bool allowance_take(Allowance *allowance, double now, int burst, int per_second) {
    allowance->spent = MAX(allowance->spent - (now - allowance->refilled_at) * per_second, 0) + 1;
    allowance->refilled_at = now;
    return allowance->spent <= burst;
}

void task_schedule(Engine *engine, Phase phase, Task *task) {
    if (!node_listed(&task->node))
        list_append(&engine->tasks[phase], &task->node);
}

void task_delay(Engine *engine, Task *task) {
    if (!node_listed(&task->node)) {
        task->deadline = engine->now + ACK_DELAY_SECONDS - TIMER_SLACK_SECONDS;
        list_append(&engine->delayed, &task->node);
    }
}

void task_cancel(Task *task) {
    node_remove(&task->node);
}

static void clear_counter(int fd) {
    eventfd_t count;
    eventfd_read(fd, &count);
}

/* A timerfd is set once; a timeout on epoll_wait would set a kernel timer at every sleep. */
static void set_timer(Engine *engine) {
    if (engine->timer_set || list_empty(&engine->delayed))
        return;
    double deadline = CONTAINER(engine->delayed.next, Task, node)->deadline;
    struct itimerspec when = {.it_value.tv_sec = (time_t)deadline};
    when.it_value.tv_nsec = (long)((deadline - (double)when.it_value.tv_sec) * 1e9);
    timerfd_settime(engine->timer_fd, TFD_TIMER_ABSTIME, &when, NULL);
    engine->timer_set = true;
}

static void run_delayed(Engine *engine) {
    clear_counter(engine->timer_fd);
    engine->timer_set = false;
    while (!list_empty(&engine->delayed)) {
        Task *task = CONTAINER(engine->delayed.next, Task, node);
        if (task->deadline > engine->now + TIMER_SLACK_SECONDS)
            break;
        list_pop(&engine->delayed);
        task->run(task);
    }
}

/* A task that schedules itself again runs in the next turn. */
static void run_phase(Engine *engine, Phase phase) {
    Node *tasks = &engine->tasks[phase], end;
    if (list_empty(tasks))
        return;
    list_append(tasks, &end);
    for (Node *node; (node = list_pop(tasks)) != &end;)
        CONTAINER(node, Task, node)->run(CONTAINER(node, Task, node));
}

static bool has_tasks(const Engine *engine) {
    for (Phase phase = 0; phase < PHASE_COUNT; phase++)
        if (!list_empty(&engine->tasks[phase]))
            return true;
    return false;
}

static void trim_memory(Task *task) {
    (void)task;
    blobs_free_spare();
}

static void run_tasks(Engine *engine) {
    for (Phase phase = 0; phase < PHASE_COUNT; phase++)
        run_phase(engine, phase);
    if (blobs_are_spare())
        task_delay(engine, &engine->trim);
    set_timer(engine);
}

int watch_start(Engine *engine, Watch *watch, int fd, uint32_t interest) {
    struct epoll_event event = {.events = interest, .data.fd = fd};
    if (epoll_ctl(engine->epoll_fd, EPOLL_CTL_ADD, fd, &event))
        return errno;
    if ((size_t)fd >= engine->watch_capacity) {
        size_t capacity = 2 * (size_t)fd + 64;
        Watch **watches = allocate_zeroed(capacity * sizeof *watches);
        if (engine->watches)
            memcpy(watches, engine->watches, engine->watch_capacity * sizeof *watches);
        free(engine->watches);
        engine->watches = watches;
        engine->watch_capacity = capacity;
    }
    engine->watches[fd] = watch;
    watch->fd = fd;
    watch->interest = interest;
    return 0;
}

/* Most sockets never fill, and are spared the wake-ups that EPOLLOUT brings. */
int watch_block(Engine *engine, Watch *watch) {
    watch->blocked = true;
    if (watch->interest & EPOLLOUT)
        return 0;
    watch->interest |= EPOLLOUT;
    struct epoll_event event = {.events = watch->interest, .data.fd = watch->fd};
    return epoll_ctl(engine->epoll_fd, EPOLL_CTL_MOD, watch->fd, &event) ? errno : 0;
}

void watch_stop(Engine *engine, Watch *watch) {
    if (watch->interest && engine->watches[watch->fd] == watch) {
        epoll_ctl(engine->epoll_fd, EPOLL_CTL_DEL, watch->fd, NULL);
        engine->watches[watch->fd] = NULL;
    }
    watch->interest = 0;
    watch->readable = false;
}

ssize_t watch_receive(Watch *watch, uint8_t *buffer, size_t size) {
    ssize_t count = recv(watch->fd, buffer, size, MSG_DONTWAIT);
    if (count <= 0 || ((size_t)count < size && !watch->read_to_the_end))
        watch->readable = false;
    return count;
}

int watch_send(Engine *engine, Watch *watch, Queue *queue, size_t *sent) {
    *sent = 0;
    if (!queue->size || watch->blocked)
        return 0;
    struct iovec vectors[VECTORS_PER_WRITE];
    size_t size, count = queue_vectors(queue, vectors, VECTORS_PER_WRITE, &size);
    struct msghdr message = {.msg_iov = vectors, .msg_iovlen = count};
    int flags = MSG_NOSIGNAL | MSG_DONTWAIT;
    ssize_t result = count == 1 ? send(watch->fd, vectors[0].iov_base, size, flags)
                                : sendmsg(watch->fd, &message, flags);
    if (result < 0 && errno != EAGAIN)
        return errno;
    queue_drop(queue, *sent = (size_t)MAX(result, 0));
    return *sent < size ? watch_block(engine, watch) : 0;
}

static void note_ready(Engine *engine, const struct epoll_event *event) {
    int fd = event->data.fd;
    Watch *watch = (size_t)fd < engine->watch_capacity ? engine->watches[fd] : NULL;
    if (watch) {
        if (event->events & (EPOLLRDHUP | EPOLLHUP | EPOLLERR | EPOLLPRI))
            watch->read_to_the_end = true;
        if (event->events & ~(uint32_t)EPOLLOUT)
            watch->readable = true;
        if (event->events & (EPOLLOUT | EPOLLHUP | EPOLLERR))
            watch->blocked = false;
        watch->on_ready(watch);
    } else if (fd == engine->timer_fd) {
        run_delayed(engine);
    } else if (fd == engine->nudge_fd) {
        clear_counter(fd);
    }
}

/* Mutexes are not fair, so a busy pump thread could take the lock again and again. A waiter holds
 * `next_in_line`, which stops the other thread from passing it. */
void engine_lock(Engine *engine) {
    pthread_mutex_lock(&engine->next_in_line);
    pthread_mutex_lock(&engine->lock);
    pthread_mutex_unlock(&engine->next_in_line);
    read_clock(engine);
}

static void unlock_and_signal(Engine *engine, bool nudge) {
    bool signal = !engine->events_signalled && !list_empty(&engine->turns);
    engine->events_signalled |= signal;
    pthread_mutex_unlock(&engine->lock);
    /* Signal after unlocking: the woken thread often takes our core, and needs the lock at once. */
    if (signal)
        eventfd_write(engine->events_fd, 1);
    if (nudge)
        eventfd_write(engine->nudge_fd, 1);
}

void engine_unlock(Engine *engine) {
    bool nudge = false;
    /* A thread that is awake is about to run the tasks itself. */
    if (engine->asleep) {
        run_tasks(engine);
        nudge = has_tasks(engine);
        engine->asleep = !nudge;
    }
    unlock_and_signal(engine, nudge);
}

void engine_unlock_lazily(Engine *engine) {
    engine->postponed |= engine->asleep;
    unlock_and_signal(engine, false);
}

void engine_catch_up(Engine *engine) {
    if (engine->postponed) {
        engine->postponed = false;
        engine_lock(engine);
        engine_unlock(engine);
    }
}

bool engine_turn(Engine *engine, bool may_sleep) {
    struct epoll_event ready[READY_PER_TURN];
    int count = epoll_wait(engine->epoll_fd, ready, READY_PER_TURN, may_sleep ? -1 : 0);
    engine_lock(engine);
    for (int i = 0; i < count; i++)
        note_ready(engine, &ready[i]);
    run_tasks(engine);
    bool idle = engine->asleep = !has_tasks(engine);
    unlock_and_signal(engine, false);
    return idle;
}

static void *run_thread(void *argument) {
    Engine *engine = argument;
    for (bool idle = false; !engine->stopping;)
        idle = engine_turn(engine, idle);
    return NULL;
}

static bool watch_counter(Engine *engine, int fd) {
    struct epoll_event event = {.events = EPOLLIN, .data.fd = fd};
    return fd >= 0 && !epoll_ctl(engine->epoll_fd, EPOLL_CTL_ADD, fd, &event);
}

/* Counting forks spares a call of getpid each time that a handle dies. */
static unsigned forks;

static void count_fork(void) {
    forks++;
}

static void watch_forks(void) {
    pthread_atfork(NULL, NULL, count_fork);
}

bool engine_is_inherited(const Engine *engine) {
    return engine->forks != forks;
}

Engine *engine_new(void) {
    Engine *engine = allocate_zeroed(sizeof *engine);
    pthread_mutex_init(&engine->lock, NULL);
    pthread_mutex_init(&engine->next_in_line, NULL);
    for (Phase phase = 0; phase < PHASE_COUNT; phase++)
        list_init(&engine->tasks[phase]);
    list_init(&engine->delayed);
    list_init(&engine->moved_routes);
    list_init(&engine->events.events);
    list_init(&engine->turns);
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_forks);
    engine->forks = forks;
    engine->trim.run = trim_memory;
    engine->scratch = allocate(SCRATCH_BYTES);
    engine->sealed = allocate(SEALED_BYTES);
    engine->record = allocate(RECORD_BYTES);

    engine->timer_fd = engine->nudge_fd = engine->events_fd = -1;
    if ((engine->epoll_fd = epoll_create1(EPOLL_CLOEXEC)) >= 0 &&
        (engine->events_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) >= 0 &&
        watch_counter(engine, engine->nudge_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)) &&
        watch_counter(engine, engine->timer_fd =
                                  timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK)))
        return engine;
    int error = errno;
    engine_stop(engine);
    engine_free(engine);
    errno = error;
    return NULL;
}

int engine_start(Engine *engine) {
    /* Signals are for Python's thread. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&engine->thread, NULL, run_thread, engine);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if ((engine->running = !error))
        pthread_setname_np(engine->thread, "pump");
    return error;
}

void engine_stop(Engine *engine) {
    if (engine->running) {
        engine->stopping = true;
        eventfd_write(engine->nudge_fd, 1);
        pthread_join(engine->thread, NULL);
    }
    engine_lock(engine);
    engine->running = engine->asleep = false;
    int *descriptors[] = {&engine->epoll_fd, &engine->timer_fd, &engine->nudge_fd,
                          &engine->events_fd};
    for (size_t i = 0; i < sizeof descriptors / sizeof *descriptors; i++) {
        if (*descriptors[i] >= 0)
            close(*descriptors[i]);
        *descriptors[i] = -1;
    }
    engine_unlock(engine);
}

void engine_free(Engine *engine) {
    while (event_next(engine))
        ;
    blobs_free_spare();
    pthread_mutex_destroy(&engine->lock);
    pthread_mutex_destroy(&engine->next_in_line);
    free(engine->watches);
    free(engine->scratch);
    free(engine->sealed);
    free(engine->record);
    free(engine);
}
