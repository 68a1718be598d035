/* Byte queues that share large buffers by reference and pack small writes together. */
#pragma once

#include "base.h"

#include <sys/uio.h>

/* A counted buffer that several queues may share. */
typedef struct {
    size_t references, capacity;
    size_t used; /* bytes below this mark never change */
    uint8_t bytes[];
} Blob;

Blob *blob_new(size_t capacity);
void blob_release(Blob *blob);
/* Released blobs of bulk size are kept for reuse, until they are freed here. */
bool blobs_are_spare(void);
void blobs_free_spare(void);

/* The part of a blob that one queue holds. */
typedef struct Slice {
    struct Slice *next;
    Blob *blob;
    Bytes bytes;
} Slice;

/* A byte queue, as a list of slices. It is empty when zeroed, and then holds no memory. */
typedef struct {
    Slice *head, *tail;
    size_t size;
} Queue;

/* Appends `size` contiguous bytes, which the caller fills in. */
uint8_t *queue_extend(Queue *queue, size_t size);
/* `owner` is the blob that holds `bytes`, or NULL if they must be copied. */
void queue_append(Queue *queue, Bytes bytes, Blob *owner);
void queue_drop(Queue *queue, size_t size);
void queue_clear(Queue *queue);
void queue_move(Queue *to, Queue *from, size_t size);
/* Moves all of `front` to the start of `queue`. */
void queue_prepend(Queue *queue, Queue *front);
void queue_share(Queue *to, const Queue *from);
void queue_take(Queue *queue, uint8_t *out, size_t size);
size_t queue_vectors(const Queue *queue, struct iovec *vectors, size_t capacity, size_t *size);
