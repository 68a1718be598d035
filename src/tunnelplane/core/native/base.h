/* What every file needs: limits, allocation and intrusive lists. */
#pragma once

#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KIB ((size_t)1024)
#define MIB (1024 * KIB)

/* These repeat wire/limits.py. */
#define MAX_FRAME_BYTES (256 * KIB)
#define INITIAL_WINDOW MIB
#define MAX_WINDOW (16 * MIB)
#define ACK_THRESHOLD (256 * KIB)
#define ACK_DELAY_SECONDS 0.5
#define MAX_QUEUED_BYTES (MAX_WINDOW + 16 * MAX_FRAME_BYTES)
#define MAX_MESSAGE_BYTES (8 * MIB + 256 * KIB)
#define MAX_FIRST_MESSAGE_BYTES (64 * KIB)
#define MAX_HEADER_BLOCK_BYTES (64 * KIB)
#define MAX_STREAMS_PER_LINK 100
#define MAX_CONTROL_QUEUE_BYTES (32 * MIB)
#define SEND_TURN_SECONDS 0.025
#define SMALLEST_TURN_BYTES (2 * KIB)
#define TURN_BYTES (128 * KIB)

/* The longest id that can have an outlet, a route or an endpoint. */
#define MAX_KEY_BYTES KIB

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CONTAINER(pointer, Type, member) ((Type *)((char *)(pointer)-offsetof(Type, member)))

/* A view of bytes that something else owns. */
typedef struct {
    const uint8_t *data;
    size_t size;
} Bytes;

static inline Bytes text_bytes(const char *text) {
    return (Bytes){(const uint8_t *)text, strlen(text)};
}

/* Every queue is bounded, so a failed allocation is not the doing of one peer. Aborting resets the
 * local sockets, which is safer than carrying on without some of their bytes. */
static inline void *allocate(size_t size) {
    void *memory = malloc(size);
    if (!memory) {
        fputs("tunnelplane: out of memory\n", stderr);
        abort();
    }
    return memory;
}

static inline void *allocate_zeroed(size_t size) {
    return memset(allocate(size), 0, size);
}

static inline uint64_t saturating_add(uint64_t a, uint64_t b) {
    return a > UINT64_MAX - b ? UINT64_MAX : a + b;
}

/* A place in a doubly linked list, whose head closes a ring. It is zeroed while in no list. */
typedef struct Node {
    struct Node *next, *previous;
} Node;

static inline void list_init(Node *list) {
    list->next = list->previous = list;
}

static inline bool list_empty(const Node *list) {
    return list->next == list;
}

static inline bool node_listed(const Node *node) {
    return node->next != NULL;
}

static inline void list_append(Node *list, Node *node) {
    *node = (Node){list, list->previous};
    list->previous->next = node;
    list->previous = node;
}

static inline void node_remove(Node *node) {
    if (node_listed(node)) {
        node->previous->next = node->next;
        node->next->previous = node->previous;
        *node = (Node){NULL, NULL};
    }
}

static inline Node *list_pop(Node *list) {
    Node *node = list->next;
    if (node == list)
        return NULL;
    list->next = node->next;
    node->next->previous = list;
    *node = (Node){NULL, NULL};
    return node;
}
