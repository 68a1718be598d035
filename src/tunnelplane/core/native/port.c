/* Datagram sockets, read and written in batches. A connected one is a port with one endpoint. */
#include "endpoint.h"

#include <errno.h>
#include <netinet/in.h>
#include <stddef.h>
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

typedef struct {
    _Alignas(struct cmsghdr) uint8_t
        bytes[CMSG_SPACE(sizeof(struct in_pktinfo)) + CMSG_SPACE(sizeof(struct in6_pktinfo))];
} Control;

/* On a wildcard socket, a source's key ends with the address of ours that it sent to. */
static size_t append_our_address(struct msghdr *message) {
    uint8_t *end = (uint8_t *)message->msg_name + message->msg_namelen;
    size_t size = 0;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        const uint8_t *data = CMSG_DATA(item);
        if (item->cmsg_level == IPPROTO_IP && item->cmsg_type == IP_PKTINFO) {
            size = sizeof(struct in_addr);
            memcpy(end, data + offsetof(struct in_pktinfo, ipi_spec_dst), size);
            break;
        }
        /* Nothing can be sent from a multicast address, which starts with 0xff. */
        if (item->cmsg_level == IPPROTO_IPV6 && item->cmsg_type == IPV6_PKTINFO && *data != 0xff)
            memcpy(end, data, size = sizeof(struct in6_addr));
    }
    return size;
}

/* The head of a message to a source, from the address that its key ends with. */
static struct msghdr message_to(Bytes key, Control *control) {
    bool is_v4 = key.size < sizeof(struct sockaddr_in6);
    size_t name = MIN(key.size, is_v4 ? sizeof(struct sockaddr_in) : sizeof(struct sockaddr_in6));
    struct msghdr message = {.msg_name = (void *)key.data, .msg_namelen = (socklen_t)name};
    if (key.size == name)
        return message;
    bool from_v4 = key.size - name == sizeof(struct in_addr);
    size_t size = from_v4 ? sizeof(struct in_pktinfo) : sizeof(struct in6_pktinfo);
    *control = (Control){0};
    message.msg_control = control->bytes;
    message.msg_controllen = CMSG_SPACE(size);
    struct cmsghdr *item = CMSG_FIRSTHDR(&message);
    item->cmsg_len = CMSG_LEN(size);
    item->cmsg_level = from_v4 ? IPPROTO_IP : IPPROTO_IPV6;
    item->cmsg_type = from_v4 ? IP_PKTINFO : IPV6_PKTINFO;
    memcpy(CMSG_DATA(item) + (from_v4 ? offsetof(struct in_pktinfo, ipi_spec_dst) : 0),
           key.data + name, MIN(key.size - name, sizeof(struct in6_addr)));
    return message;
}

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
    Control controls[BATCH];
    for (size_t i = 0; i < BATCH; i++) {
        slots[i] = (struct iovec){port->object.engine->scratch + i * SLOT_BYTES, SLOT_BYTES};
        messages[i].msg_hdr = (struct msghdr){.msg_name = &addresses[i],
                                              .msg_namelen = sizeof addresses[i],
                                              .msg_control = controls[i].bytes,
                                              .msg_controllen = sizeof controls[i].bytes,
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
        address.size += append_our_address(&messages[i].msg_hdr);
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
    Control control;
    struct msghdr message = message_to(address, &control);
    message.msg_iovlen = 1;
    for (size_t i = 0; i < count; i++) {
        message.msg_iov = &datagrams[i];
        messages[i].msg_hdr = message;
    }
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
