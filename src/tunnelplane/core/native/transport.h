/* A link's socket, with or without TLS. OpenSSL reads and writes memory, so that one system call
 * carries many records. */
#pragma once

#include "engine.h"
#include "pace.h"
#include "reader.h"
#include "tls.h"

/* These repeat core/floods.py. */
#define EMPTY_RECORD_BURST 100
#define EMPTY_RECORDS_PER_SECOND 1

/* As LinkFault in core/pump.py. */
typedef enum {
    FAULT_CLOSED,
    FAULT_NETWORK,
    FAULT_TLS,
    FAULT_CERTIFICATE,
    FAULT_PROTOCOL,
    FAULT_LIMIT,
    FAULT_INTERNAL,
} Fault;

/* A link's socket, its TLS state, and the output that the socket has not yet taken. */
typedef struct {
    Engine *engine;
    Watch watch;
    SSL *tls;
    bool established;
    X509 *peer_certificate; /* kept after `tls` is freed */

    Reader input;                    /* in the engine's scratch */
    bool starved;                    /* OpenSSL asked for more than there was */
    size_t record_size, sealed_size; /* in the engine's buffers of those names */
    Queue unsent;
    Pace pace;
    int write_error;

    Allowance empty_records;
    /* Records in both directions since we last updated the keys, and how many there may be. */
    uint64_t records, records_per_key;

    /* Why the transport has failed, or NULL. */
    const char *failure;
    Fault fault;
} Transport;

/* Call it once. */
bool transports_prepare(void);
/* Takes over `tls`, which may be NULL. */
void transport_init(Transport *transport, Engine *engine, SSL *tls);
void transport_start(Transport *transport, int fd);
void transport_end(Transport *transport);

/* Reads the socket once, and says whether anything came. */
bool transport_receive(Transport *transport, size_t size);
/* The next plaintext of what was received, in `space` if it had to be deciphered. */
Bytes transport_read(Transport *transport, uint8_t *space, size_t size);

/* Sends what was left over, and says whether there is room for more. */
bool transport_catch_up(Transport *transport);
void transport_write(Transport *transport, Bytes bytes);
void transport_write_queue(Transport *transport, Queue *queue, size_t size);
void transport_say_goodbye(Transport *transport);
/* Sends what is in the engine's shared buffers. TLS may write during a read, so call this after
 * reads as well as writes, before another transport is used. */
void transport_commit(Transport *transport);
