/* Datagram sockets, read and written in batches. A connected one is a port with one endpoint. */
#include "endpoint.h"

#include <errno.h>
#include <netinet/in.h>
#include <sys/socket.h>

/* A slot holds any datagram. A power of two would map every slot to the same cache sets. */
#define SLOT_BYTES (65 * KIB + 320)
#define BATCH (SCRATCH_BYTES / SLOT_BYTES)
/* Datagrams from unattached sources that may wait for Python. */
#define MAX_BACKLOG_BYTES (4 * MIB)
#define EVENT_COST_BYTES KIB

/* One sender's address on a port. Its datagrams wait behind those that Python has yet to handle. */
struct Source {
    Entry entry;
    Port *port;
    Endpoint *endpoint;
    size_t waiting;
};

typedef union {
    struct sockaddr any;
    struct sockaddr_in6 v6;
    struct sockaddr_storage storage;
} Address;

static Source *open_source(Port *port, Bytes address) {
    Source *source = (Source *)table_find(&port->sources, address);
    if (!source) {
        source = table_add(&port->sources, address, sizeof *source);
        source->port = port;
    }
    return source;
}

static void close_source_if_unused(Source *source) {
    if (!source->endpoint && !source->waiting)
        table_delete(&source->port->sources, &source->entry);
}

static bool is_open(const Port *port) {
    return port->watch.interest;
}

static bool on_datagram_due(Event *event) {
    Source *source = event->claim;
    Reader reader = reader_of(event->bytes);
    read_bytes(&reader, event->number);
    if (source->endpoint)
        endpoint_write(source->endpoint, read_up_to(&reader, SIZE_MAX));
    else if (is_open(source->port))
        return true;
    return false;
}

static void on_datagram_handled(Event *event) {
    Source *source = event->claim;
    source->port->backlog -= event->bytes.size + EVENT_COST_BYTES;
    source->waiting--;
    close_source_if_unused(source);
}

static void take_datagram(Port *port, Bytes address, Bytes datagram) {
    Source *source = (Source *)table_find(&port->sources, address);
    if (source && !source->waiting) {
        endpoint_write(source->endpoint, datagram);
        return;
    }
    if (port->backlog >= MAX_BACKLOG_BYTES) {
        port->dropped++;
        return;
    }
    Blob *blob = blob_new(address.size + datagram.size);
    blob->used = address.size + datagram.size;
    memcpy(mempcpy(blob->bytes, address.data, address.size), datagram.data, datagram.size);
    Event *event = event_post(EVENT_DATAGRAM, port, (Bytes){blob->bytes, blob->used}, blob);
    blob_release(blob);
    event->number = address.size;
    event->claim = source = open_source(port, address);
    event->on_due = on_datagram_due;
    event->on_handled = on_datagram_handled;
    source->waiting++;
    port->backlog += event->bytes.size + EVENT_COST_BYTES;
}

/* The watch is level-triggered, so what is left over comes up in the next turn. */
static void receive(Task *task) {
    Port *port = object_retain(CONTAINER(task, Port, read));
    struct mmsghdr messages[BATCH];
    struct iovec slots[BATCH];
    Address addresses[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        slots[i] = (struct iovec){port->object.engine->scratch + i * SLOT_BYTES, SLOT_BYTES};
        messages[i].msg_hdr = (struct msghdr){.msg_name = &addresses[i],
                                              .msg_namelen = sizeof addresses[i],
                                              .msg_iov = &slots[i],
                                              .msg_iovlen = 1};
    }
    /* An error is an ICMP message about an earlier datagram. */
    int count = recvmmsg(port->watch.fd, messages, BATCH, MSG_DONTWAIT, NULL);
    for (int i = 0; i < count && is_open(port); i++) {
        Bytes datagram = {slots[i].iov_base, messages[i].msg_len};
        Bytes address = {(uint8_t *)&addresses[i], messages[i].msg_hdr.msg_namelen};
        if (address.size && addresses[i].any.sa_family == AF_INET6)
            addresses[i].v6.sin6_flowinfo = 0;
        if (port->only)
            endpoint_write(port->only, datagram);
        else
            take_datagram(port, address, datagram);
    }
    object_release(port);
}

static void on_ready(Watch *watch) {
    Port *port = CONTAINER(watch, Port, watch);
    task_schedule(port->object.engine, PHASE_READ, &port->read);
}

Port *port_new(Engine *engine, int fd) {
    Port *port = object_new(engine, sizeof *port, NULL);
    port->watch.on_ready = on_ready;
    port->read.run = receive;
    int error = watch_start(engine, &port->watch, fd, EPOLLIN);
    if (!error)
        return port;
    object_release(port);
    errno = error;
    return NULL;
}

void port_close(Port *port) {
    watch_stop(port->object.engine, &port->watch);
    task_cancel(&port->read);
}

static size_t list_datagrams(const Endpoint *endpoint, struct iovec *datagrams) {
    size_t count = 0;
    for (const Slice *slice = endpoint->inbox.head; slice && count < BATCH; slice = slice->next)
        for (Reader reader = reader_of(slice->bytes); reader.left && count < BATCH;) {
            Bytes datagram = read_bytes(&reader, read_big_endian(&reader, DATAGRAM_PREFIX_BYTES));
            datagrams[count++] = (struct iovec){(void *)datagram.data, datagram.size};
        }
    return count;
}

static void send_batch(Endpoint *endpoint) {
    struct mmsghdr messages[BATCH];
    struct iovec datagrams[BATCH];
    size_t count = list_datagrams(endpoint, datagrams);
    Bytes address = endpoint->source ? endpoint->source->entry.key : (Bytes){0};
    for (size_t i = 0; i < count; i++)
        messages[i].msg_hdr = (struct msghdr){.msg_name = (void *)address.data,
                                              .msg_namelen = (socklen_t)address.size,
                                              .msg_iov = &datagrams[i],
                                              .msg_iovlen = 1};
    const Port *port = endpoint->port;
    int sent = is_open(port) ? sendmmsg(port->watch.fd, messages, (unsigned)count,
                                        MSG_DONTWAIT | MSG_NOSIGNAL)
                             : 0;
    /* If none was sent, the first is the one that failed. */
    for (int i = 0; i < MAX(sent, 1); i++) {
        queue_drop(&endpoint->inbox, DATAGRAM_PREFIX_BYTES + datagrams[i].iov_len);
        if (sent <= 0)
            endpoint_count_drop(endpoint, &endpoint->dropped_no_room);
        endpoint_consume(endpoint, datagrams[i].iov_len, sent > 0);
    }
}

static void deliver(Endpoint *endpoint) {
    while (endpoint->inbox.size)
        send_batch(endpoint);
    if (endpoint->fin_received)
        endpoint_deliver_fin(endpoint);
}

/* Datagrams do not wait for room. */
static void ignore(Endpoint *endpoint) {
    (void)endpoint;
}

static void detach(Endpoint *endpoint) {
    if (endpoint->source) {
        endpoint->source->endpoint = NULL;
        close_source_if_unused(endpoint->source);
    } else {
        port_close(endpoint->port);
    }
    object_release(endpoint->port);
    endpoint->port = NULL;
    endpoint->source = NULL;
}

static void attach(Endpoint *endpoint, Port *port) {
    static const Carrier carrier = {deliver, ignore, ignore, detach};
    endpoint->carrier = &carrier;
    endpoint->port = port;
    endpoint_deliver_soon(endpoint);
}

void port_attach_connected(Endpoint *endpoint, int fd) {
    Port *port = port_new(endpoint->object.engine, fd);
    if (port) {
        port->only = endpoint;
        attach(endpoint, port);
    } else {
        endpoint_stop(endpoint, ENDING_SOCKET_ERROR, errno);
    }
}

void port_attach_source(Endpoint *endpoint, Port *port, Bytes address) {
    Source *source = (Source *)table_find(&port->sources, address);
    if (source && source->endpoint) {
        /* The newer endpoint takes the source, and the older is left as a buffer. */
        Endpoint *older = source->endpoint;
        detach(older);
        older->carrier = NULL;
        task_cancel(&older->deliver);
    }
    endpoint->source = open_source(port, address);
    endpoint->source->endpoint = endpoint;
    attach(endpoint, object_retain(port));
}
