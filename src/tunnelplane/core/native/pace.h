/* The size of a link's turns, as core/pace.py defines it. */
#pragma once

#include "base.h"

/* A measure of how fast a link's socket takes bytes. */
typedef struct {
    size_t turn;
    size_t sent;                    /* in this sample */
    double waited, waiting_since;   /* the second is 0 unless the socket is full */
    int usual_unsent;               /* the socket's TCP_NOTSENT_LOWAT while turns are whole */
} Pace;

/* Counts one write, and fits the kernel's queue of `fd` to the turn. */
void pace_count(Pace *pace, int fd, size_t sent, bool full, double now);
/* The flags for a write. */
int pace_send_flags(const Pace *pace);
