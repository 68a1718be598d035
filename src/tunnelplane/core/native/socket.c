/* An endpoint's stream socket. It is read only when its turn on the link has come, so its bytes
 * are ciphered while they are still in the cache, and nothing queues up. */
#include "endpoint.h"

#include <errno.h>
#include <sys/socket.h>

/* Bounds the reads after a failed write, since not every endpoint is bounded by credit. */
#define MAX_LAST_READS (MAX_WINDOW / TURN_BYTES)

static ssize_t read_and_emit(Endpoint *endpoint, size_t room) {
    Blob *blob = blob_new(room);
    ssize_t count = watch_receive(&endpoint->watch, blob->bytes, room);
    int error = errno;
    if (count > 0)
        endpoint_emit(endpoint, (Bytes){blob->bytes, blob->used = (size_t)count}, blob);
    blob_release(blob);
    errno = error;
    return count;
}

static bool can_send(const Endpoint *endpoint) {
    return endpoint->carrier && !endpoint->draining && endpoint_credit(endpoint);
}

static void fill_outlet(Endpoint *endpoint) {
    if (!endpoint->watch.readable || !can_send(endpoint))
        return;
    ssize_t count = read_and_emit(endpoint, endpoint_frame_room(endpoint));
    if (count == 0)
        endpoint_write_eof(endpoint);
    else if (count < 0 && errno != EAGAIN)
        endpoint_stop(endpoint, ENDING_SOCKET_ERROR, errno);
}

static void on_room(Endpoint *endpoint) {
    if (endpoint->watch.readable && endpoint->draining)
        task_schedule(endpoint->object.engine, PHASE_READ, &endpoint->discard_input);
    else if (endpoint->watch.readable && can_send(endpoint))
        outlet_ask_for_turn(endpoint->outlet);
}

static void discard_input(Task *task) {
    Endpoint *endpoint = CONTAINER(task, Endpoint, discard_input);
    uint8_t *scratch = endpoint->object.engine->scratch;
    if (watch_receive(&endpoint->watch, scratch, TURN_BYTES) < 0 && errno != EAGAIN)
        endpoint_stop(endpoint, ENDING_SOCKET_ERROR, errno);
    else
        on_room(endpoint);
}

/* Send what the program wrote before it closed, which often says why it did. */
static void fail_writing(Endpoint *endpoint, int error) {
    for (size_t reads = 0; reads < MAX_LAST_READS && can_send(endpoint); reads++)
        if (read_and_emit(endpoint, MIN(endpoint_credit(endpoint), TURN_BYTES)) <= 0)
            break;
    endpoint_stop(endpoint, ENDING_SOCKET_ERROR, error);
}

static void deliver(Endpoint *endpoint) {
    size_t sent;
    int error = watch_send(endpoint->object.engine, &endpoint->watch, &endpoint->inbox, &sent);
    if (sent)
        endpoint_consume(endpoint, sent, true);
    bool fin_is_next = !endpoint->inbox.size && endpoint->fin_received && !endpoint->fin_delivered;
    if (!error && fin_is_next && shutdown(endpoint->watch.fd, SHUT_WR))
        error = errno;
    if (error)
        fail_writing(endpoint, error);
    else if (fin_is_next)
        endpoint_deliver_fin(endpoint);
    else if (endpoint->inbox.size && !endpoint->watch.blocked)
        endpoint_deliver_soon(endpoint);
}

static void on_ready(Watch *watch) {
    Endpoint *endpoint = CONTAINER(watch, Endpoint, watch);
    if (endpoint->inbox.size && !watch->blocked)
        endpoint_deliver_soon(endpoint);
    on_room(endpoint);
}

static void detach(Endpoint *endpoint) {
    watch_stop(endpoint->object.engine, &endpoint->watch);
    task_cancel(&endpoint->discard_input);
}

void socket_attach(Endpoint *endpoint, int fd) {
    static const Carrier carrier = {deliver, on_room, fill_outlet, detach};
    endpoint->carrier = &carrier;
    endpoint->watch.on_ready = on_ready;
    endpoint->discard_input.run = discard_input;
    endpoint_deliver_soon(endpoint);
    int error = watch_start(endpoint->object.engine, &endpoint->watch, fd, STREAM_INTEREST);
    if (error)
        endpoint_stop(endpoint, ENDING_SOCKET_ERROR, error);
}
