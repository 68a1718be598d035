#include "queue.h"

#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

/* malloc would hand bulk buffers back to the kernel and fault them in again. Sizes are powers of
 * two and quarters between them, plus room for the rest of a message around such a payload. */
#define SMALLEST_POOLED (16 * KIB)
#define POOL_CLASSES 17
#define POOL_SLACK (2 * KIB)
#define POOL_BYTES (16 * MIB)
/* Fewer bytes than this are cheaper to copy than to share. */
#define SMALLEST_SHARED (4 * KIB)
#define SMALLEST_PACKED ((size_t)224)
#define LARGEST_PACKED (16 * KIB)

static struct {
    pthread_mutex_t lock;
    Blob *spare[POOL_CLASSES]; /* stacks, so that the one most likely in the cache is used first */
    _Atomic size_t bytes;
} pool = {.lock = PTHREAD_MUTEX_INITIALIZER};

static size_t class_capacity(int class) {
    return (SMALLEST_POOLED << class / 4) / 4 * (size_t)(4 + class % 4) + POOL_SLACK;
}

static int class_of(size_t capacity) {
    if (capacity >= SMALLEST_POOLED)
        for (int class = 0; class < POOL_CLASSES; class ++)
            if (capacity <= class_capacity(class))
                return class;
    return -1;
}

static Blob *pop_spare(int class) {
    pthread_mutex_lock(&pool.lock);
    Blob *blob = pool.spare[class];
    if (blob) {
        memcpy(&pool.spare[class], blob->bytes, sizeof(Blob *));
        pool.bytes -= blob->capacity;
    }
    pthread_mutex_unlock(&pool.lock);
    return blob;
}

Blob *blob_new(size_t capacity) {
    Blob *blob = NULL;
    int class = class_of(capacity);
    if (class >= 0) {
        capacity = class_capacity(class);
        blob = pop_spare(class);
    }
    if (!blob)
        blob = allocate(sizeof(Blob) + capacity);
    *blob = (Blob){.references = 1, .capacity = capacity};
    return blob;
}

/* malloc keeps the pages of what is freed inside its heap, so a burst would stay resident. */
static void blob_free(Blob *blob) {
    if (blob->capacity >= SMALLEST_POOLED) {
        size_t page = (size_t)sysconf(_SC_PAGESIZE), skipped = -(uintptr_t)blob->bytes % page;
        if (blob->capacity >= skipped + page)
            madvise(blob->bytes + skipped, (blob->capacity - skipped) / page * page, MADV_DONTNEED);
    }
    free(blob);
}

void blob_release(Blob *blob) {
    if (!blob || --blob->references)
        return;
    int class = class_of(blob->capacity);
#ifdef __SANITIZE_ADDRESS__
    class = -1; /* reuse would hide a use after release */
#endif
    if (class < 0 || pool.bytes >= POOL_BYTES) {
        blob_free(blob);
        return;
    }
    pthread_mutex_lock(&pool.lock);
    memcpy(blob->bytes, &pool.spare[class], sizeof(Blob *));
    pool.spare[class] = blob;
    pool.bytes += blob->capacity;
    pthread_mutex_unlock(&pool.lock);
}

bool blobs_are_spare(void) {
    return pool.bytes != 0;
}

void blobs_free_spare(void) {
    for (int class = 0; class < POOL_CLASSES; class ++)
        for (Blob *blob; (blob = pop_spare(class));)
            blob_free(blob);
}

static void link_slice(Queue *queue, Slice *slice) {
    slice->next = NULL;
    *(queue->tail ? &queue->tail->next : &queue->head) = slice;
    queue->tail = slice;
    queue->size += slice->bytes.size;
}

static Slice *unlink_slice(Queue *queue) {
    Slice *slice = queue->head;
    if (!(queue->head = slice->next))
        queue->tail = NULL;
    queue->size -= slice->bytes.size;
    return slice;
}

static void add_slice(Queue *queue, Bytes bytes, Blob *blob) {
    Slice *slice = allocate(sizeof *slice);
    *slice = (Slice){.blob = blob, .bytes = bytes};
    link_slice(queue, slice);
}

static bool can_grow(const Slice *slice, size_t size) {
    const Blob *blob = slice->blob;
    return slice->bytes.data + slice->bytes.size == blob->bytes + blob->used &&
           size <= blob->capacity - blob->used;
}

uint8_t *queue_extend(Queue *queue, size_t size) {
    if (!queue->tail || !can_grow(queue->tail, size)) {
        /* A run of small writes gets ever larger blobs; a header beside shared bulk does not. */
        size_t last = queue->tail ? queue->tail->bytes.size : 0;
        size_t packed = last > LARGEST_PACKED + POOL_SLACK ? 0 : MIN(2 * last, LARGEST_PACKED);
        Blob *blob = blob_new(MAX(size, MAX(packed, SMALLEST_PACKED)));
        add_slice(queue, (Bytes){blob->bytes, 0}, blob);
    }
    Blob *blob = queue->tail->blob;
    blob->used += size;
    queue->tail->bytes.size += size;
    queue->size += size;
    return blob->bytes + blob->used - size;
}

/* A slice must not pin a blob that is much larger than what it is charged for. */
static bool blob_is_filled_by(const Blob *blob, size_t size) {
    return size >= blob->capacity / 4 * 3;
}

void queue_append(Queue *queue, Bytes bytes, Blob *owner) {
    if (owner && bytes.size >= SMALLEST_SHARED && blob_is_filled_by(owner, bytes.size)) {
        owner->references++;
        add_slice(queue, bytes, owner);
    } else if (bytes.size) {
        memcpy(queue_extend(queue, bytes.size), bytes.data, bytes.size);
    }
}

void queue_drop(Queue *queue, size_t size) {
    while (queue->head && size >= queue->head->bytes.size) {
        Slice *slice = unlink_slice(queue);
        size -= slice->bytes.size;
        blob_release(slice->blob);
        free(slice);
    }
    if (queue->head) {
        queue->head->bytes.data += size;
        queue->head->bytes.size -= size;
        queue->size -= size;
    }
}

void queue_clear(Queue *queue) {
    queue_drop(queue, queue->size);
}

void queue_move(Queue *to, Queue *from, size_t size) {
    while (from->head && size >= from->head->bytes.size) {
        size -= from->head->bytes.size;
        link_slice(to, unlink_slice(from));
    }
    if (from->head && size) {
        from->head->blob->references++;
        add_slice(to, (Bytes){from->head->bytes.data, size}, from->head->blob);
        queue_drop(from, size);
    }
}

void queue_prepend(Queue *queue, Queue *front) {
    if (!front->head)
        return;
    front->tail->next = queue->head;
    *queue = (Queue){front->head, queue->tail ? queue->tail : front->tail,
                     front->size + queue->size};
    *front = (Queue){0};
}

void queue_share(Queue *to, const Queue *from) {
    for (const Slice *slice = from->head; slice; slice = slice->next) {
        slice->blob->references++;
        add_slice(to, slice->bytes, slice->blob);
    }
}

void queue_take(Queue *queue, uint8_t *out, size_t size) {
    while (size) {
        size_t part = MIN(size, queue->head->bytes.size);
        memcpy(out, queue->head->bytes.data, part);
        queue_drop(queue, part);
        out += part;
        size -= part;
    }
}

size_t queue_vectors(const Queue *queue, struct iovec *vectors, size_t capacity, size_t *size) {
    size_t count = 0;
    *size = 0;
    for (const Slice *slice = queue->head; slice && count < capacity; slice = slice->next) {
        vectors[count++] = (struct iovec){(void *)slice->bytes.data, slice->bytes.size};
        *size += slice->bytes.size;
    }
    return count;
}
