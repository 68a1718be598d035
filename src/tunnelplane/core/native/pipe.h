/* A socket joined to a raw stream. HTTP/2's window is its credit, and END_STREAM its half-close. */
#pragma once

#include "endpoint.h"

/* A raw stream joined to a socket. */
struct Pipe {
    Object object;
    Stream *stream;
    Watch watch;
    Task deliver;
    Ending ending;
    int error;
    bool eof_delivered, wake_waiting;
    uint64_t sent, delivered;
};

Pipe *pipe_new(Stream *stream, int fd);
void pipe_close(Pipe *pipe);

/* For the stream. */
void pipe_deliver_soon(Pipe *pipe);
/* Reads up to `room` bytes, and says whether there were any. */
bool pipe_give_data(Pipe *pipe, Queue *leaving, size_t room);
