#include "pipe.h"

#include <errno.h>
#include <sys/socket.h>

static bool is_running(const Pipe *pipe) {
    return pipe->stream->pipe == pipe;
}

static void detach(Pipe *pipe) {
    if (is_running(pipe))
        pipe->stream->pipe = NULL;
    watch_stop(pipe->object.engine, &pipe->watch);
    task_cancel(&pipe->deliver);
}

static void stop(Pipe *pipe, Ending ending, int error) {
    pipe->ending = ending;
    pipe->error = error;
    detach(pipe);
    event_wake(pipe, &pipe->wake_waiting);
}

static void finish_if_done(Pipe *pipe) {
    if (pipe->eof_delivered && pipe->stream->sent_all)
        stop(pipe, ENDING_FINISHED, 0);
}

bool pipe_give_data(Pipe *pipe, Queue *leaving, size_t room) {
    if (!pipe->watch.readable || !pipe->stream->can_queue)
        return false;
    Blob *blob = blob_new(TURN_BYTES);
    ssize_t count = watch_receive(&pipe->watch, blob->bytes, MIN(room, TURN_BYTES));
    if (count > 0) {
        pipe->sent += blob->used = (size_t)count;
        queue_append(leaving, (Bytes){blob->bytes, blob->used}, blob);
    } else if (count == 0) {
        stream_half_close(pipe->stream);
        finish_if_done(pipe);
    } else if (errno != EAGAIN) {
        stop(pipe, ENDING_SOCKET_ERROR, errno);
    }
    blob_release(blob);
    return count > 0;
}

void pipe_deliver_soon(Pipe *pipe) {
    if (pipe)
        task_schedule(pipe->object.engine, PHASE_DELIVER, &pipe->deliver);
}

static void deliver(Task *task) {
    Pipe *pipe = CONTAINER(task, Pipe, deliver);
    Stream *stream = pipe->stream;
    size_t sent;
    int error = watch_send(pipe->object.engine, &pipe->watch, &stream->held, &sent);
    pipe->delivered += sent;
    stream_return_window(stream, sent);
    if (!error && !stream->held.size && stream->peer_finished && !pipe->eof_delivered) {
        error = shutdown(pipe->watch.fd, SHUT_WR) ? errno : 0;
        pipe->eof_delivered = true;
    }
    if (error)
        stop(pipe, ENDING_SOCKET_ERROR, error);
    else if (stream->held.size && !pipe->watch.blocked)
        pipe_deliver_soon(pipe);
    else
        finish_if_done(pipe);
}

static void on_ready(Watch *watch) {
    Pipe *pipe = CONTAINER(watch, Pipe, watch);
    if (pipe->stream->held.size && !watch->blocked)
        pipe_deliver_soon(pipe);
    if (watch->readable && pipe->stream->can_queue)
        link_flush_soon(pipe->stream->link);
}

void pipe_close(Pipe *pipe) {
    detach(pipe);
    queue_clear(&pipe->stream->held);
    if (pipe->ending != ENDING_FINISHED)
        stream_abort(pipe->stream, H2_CONNECT_ERROR, QUIET_END);
}

/* Its handle closes it before releasing it, so little is left to free. */
static void destroy(Object *object) {
    object_release(((Pipe *)object)->stream);
}

Pipe *pipe_new(Stream *stream, int fd) {
    Pipe *pipe = object_new(stream->object.engine, sizeof *pipe, destroy);
    pipe->stream = object_retain(stream);
    pipe->ending = RUNNING;
    pipe->watch.on_ready = on_ready;
    pipe->deliver.run = deliver;
    stream->pipe = pipe;
    stream_widen_window(stream);
    pipe_deliver_soon(pipe);
    int error = watch_start(pipe->object.engine, &pipe->watch, fd, STREAM_INTEREST);
    if (error)
        stop(pipe, ENDING_SOCKET_ERROR, error);
    return pipe;
}
