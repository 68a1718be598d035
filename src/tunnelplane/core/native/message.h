/* The protobuf encoding of frames, and the prefix that gRPC puts before each message. No I/O. */
#pragma once

#include "queue.h"

#define MESSAGE_PREFIX_BYTES 5

typedef enum { UPSTREAM, DOWNSTREAM } Direction;
typedef enum { FRAME_DATA, FRAME_ACK, FRAME_REQUEST_CHUNK, FRAME_RESPONSE_CHUNK } FrameType;

/* The fields of a TunnelAck, less its id. */
typedef struct {
    uint32_t seq, credits;
    uint64_t limit, delivered;
    bool fin;
} Ack;

/* A decoded data frame, ack or body chunk. Its id and payload point into the message. */
typedef struct {
    FrameType type;
    Bytes id;
    Ack ack;
    /* The rest is for the other types. */
    uint32_t seq;
    Bytes payload;
    Blob *owner; /* of the payload, if it may be shared */
    bool fin, has_offset;
    uint64_t offset;
} Frame;

typedef enum {
    MESSAGE_FRAME,
    MESSAGE_CONTROL, /* for a tunnel or request: only the frame's id is set */
    MESSAGE_OTHER,
    MESSAGE_UNUSUAL, /* not as our encoder would write it, so protobuf must say what it is */
} MessageKind;

MessageKind message_parse(Bytes message, Direction direction, Frame *frame);

/* These append whole messages, with their prefixes. */
void message_append(Queue *queue, Bytes message);
void frame_append(Queue *queue, Direction direction, const Frame *frame);
/* Of the first message in a queue, with its prefix. */
size_t first_message_size(const Queue *queue);
