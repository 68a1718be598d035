#include "transport.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <sys/socket.h>

/* What the kernel holds can no longer be overtaken by a small message. */
#define KERNEL_UNSENT_BYTES (128 * KIB)
/* Within one host or rack, the receiver's CPU is the limit. The kernel would let megabytes queue
 * before it, though these sizes (it doubles the second) carry 1 GB/s at this round trip. */
#define SHORT_LINK_MICROSECONDS 150
#define SHORT_LINK_UNSENT_BYTES (16 * KIB)
#define SHORT_LINK_UNREAD_BYTES (96 * KIB)

static BIO_METHOD *memory_method;

static void fail(Transport *transport, Fault fault, const char *detail) {
    if (!transport->failure) {
        transport->fault = fault;
        transport->failure = detail;
    }
}

static void fail_closed(Transport *transport) {
    int error = transport->write_error;
    if (error && error != EPIPE)
        fail(transport, FAULT_NETWORK, strerror(error));
    fail(transport, FAULT_CLOSED, "the peer closed the connection");
}

static void fail_tls(Transport *transport) {
    long verdict = SSL_get_verify_result(transport->tls);
    const char *reason = tls_take_error(NULL);
    if (verdict != X509_V_OK)
        fail(transport, FAULT_CERTIFICATE, X509_verify_cert_error_string(verdict));
    else if (reason)
        fail(transport, FAULT_TLS, reason);
    else
        fail_closed(transport);
}

/* Returns how much the socket took. After an error it seems to take everything: the reader ends
 * the link, once it has had the peer's last words. */
static size_t send_some(Transport *transport, Bytes bytes) {
    if (transport->write_error)
        return bytes.size;
    if (transport->watch.blocked)
        return 0;
    int flags = MSG_NOSIGNAL | MSG_DONTWAIT | pace_send_flags(&transport->pace);
    ssize_t sent = send(transport->watch.fd, bytes.data, bytes.size, flags);
    if (sent < 0 && errno != EAGAIN)
        transport->write_error = errno;
    else if (sent < (ssize_t)bytes.size)
        transport->write_error = watch_block(transport->engine, &transport->watch);
    pace_count(&transport->pace, transport->watch.fd, (size_t)MAX(sent, 0),
               transport->watch.blocked, transport->engine->now);
    return transport->write_error ? bytes.size : (size_t)MAX(sent, 0);
}

static void send_sealed(Transport *transport) {
    Reader sealed = reader_of((Bytes){transport->engine->sealed, transport->sealed_size});
    if (sealed.left && !transport->unsent.size)
        read_bytes(&sealed, send_some(transport, (Bytes){sealed.data, sealed.left}));
    queue_append(&transport->unsent, read_up_to(&sealed, SIZE_MAX), NULL);
    transport->sealed_size = 0;
}

static void add_sealed(Transport *transport, Bytes bytes) {
    Reader reader = reader_of(bytes);
    while (read_to_fill(&reader, transport->engine->sealed, &transport->sealed_size, SEALED_BYTES))
        send_sealed(transport);
}

static int on_tls_write(BIO *bio, const char *data, int size) {
    add_sealed(BIO_get_data(bio), (Bytes){(const uint8_t *)data, (size_t)size});
    return size;
}

static int on_tls_read(BIO *bio, char *out, int size) {
    Transport *transport = BIO_get_data(bio);
    size_t filled = 0;
    read_to_fill(&transport->input, (uint8_t *)out, &filled, (size_t)size);
    BIO_clear_retry_flags(bio);
    if (filled)
        return (int)filled;
    transport->starved = true;
    BIO_set_retry_read(bio);
    return -1;
}

static long on_tls_control(BIO *bio, int command, long number, void *pointer) {
    (void)bio, (void)number, (void)pointer;
    return command == BIO_CTRL_FLUSH;
}

bool transports_prepare(void) {
    memory_method = BIO_meth_new(BIO_get_new_index() | BIO_TYPE_SOURCE_SINK, "tunnelplane");
    return memory_method && BIO_meth_set_write(memory_method, on_tls_write) &&
           BIO_meth_set_read(memory_method, on_tls_read) &&
           BIO_meth_set_ctrl(memory_method, on_tls_control);
}

void transport_init(Transport *transport, Engine *engine, SSL *tls) {
    *transport = (Transport){.engine = engine, .tls = tls, .established = !tls};
    transport->pace.turn = TURN_BYTES;
    BIO *bio = tls ? BIO_new(memory_method) : NULL;
    if (bio) {
        BIO_set_data(bio, transport);
        BIO_set_init(bio, 1);
        SSL_set_bio(tls, bio, bio);
    } else if (tls) {
        fail(transport, FAULT_INTERNAL, tls_take_error("OpenSSL failed"));
    }
}

static void shake_hands(Transport *transport) {
    transport->starved = false;
    transport->established = SSL_do_handshake(transport->tls) == 1;
    if (transport->established && !tls_agreed_on_protocol(transport->tls))
        fail(transport, FAULT_TLS, "the client did not offer h2 by ALPN");
    else if (transport->established)
        transport->peer_certificate = SSL_get_peer_certificate(transport->tls);
    else if (!transport->starved)
        fail_tls(transport);
    if (transport->established)
        SSL_clear_mode(transport->tls, SSL_MODE_AUTO_RETRY);
}

static void limit_kernel_queues(int fd) {
    struct tcp_info info = {0};
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    bool is_short = info.tcpi_rtt && info.tcpi_rtt <= SHORT_LINK_MICROSECONDS;
    int unsent = is_short ? SHORT_LINK_UNSENT_BYTES : KERNEL_UNSENT_BYTES;
    setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof unsent);
    if (is_short)
        setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &(int){SHORT_LINK_UNREAD_BYTES}, sizeof(int));
}

void transport_start(Transport *transport, int fd) {
    limit_kernel_queues(fd);
    int error = watch_start(transport->engine, &transport->watch, fd, STREAM_INTEREST);
    if (error)
        fail(transport, FAULT_NETWORK, strerror(error));
    if (!transport->failure && !transport->established)
        shake_hands(transport);
}

void transport_end(Transport *transport) {
    watch_stop(transport->engine, &transport->watch);
    queue_clear(&transport->unsent);
    SSL_free(transport->tls);
    transport->tls = NULL;
    transport->input = (Reader){0};
}

bool transport_receive(Transport *transport, size_t size) {
    uint8_t *scratch = transport->engine->scratch;
    ssize_t count = watch_receive(&transport->watch, scratch, size);
    if (count == 0)
        fail_closed(transport);
    else if (count < 0 && errno != EAGAIN)
        fail(transport, FAULT_NETWORK, strerror(errno));
    transport->input = reader_of((Bytes){scratch, (size_t)MAX(count, 0)});
    if (count > 0 && !transport->established)
        shake_hands(transport);
    return count > 0;
}

Bytes transport_read(Transport *transport, uint8_t *space, size_t size) {
    if (!transport->tls)
        return read_up_to(&transport->input, SIZE_MAX);
    size_t count = 0;
    transport->starved = false;
    while (transport->established && !transport->failure &&
           (transport->input.left || SSL_pending(transport->tls)) &&
           !SSL_read_ex(transport->tls, space, size, &count) && !transport->starved) {
        /* Without SSL_MODE_AUTO_RETRY, a read returns after each record that is TLS's own. */
        if (SSL_get_error(transport->tls, 0) != SSL_ERROR_WANT_READ)
            fail_tls(transport);
        else if (!allowance_take(&transport->empty_records, transport->engine->now,
                                 EMPTY_RECORD_BURST, EMPTY_RECORDS_PER_SECOND))
            fail(transport, FAULT_LIMIT, "too many TLS records that carry no data");
    }
    transport->records += count > 0;
    return (Bytes){space, count};
}

bool transport_catch_up(Transport *transport) {
    Queue *unsent = &transport->unsent;
    for (size_t sent; unsent->size && (sent = send_some(transport, unsent->head->bytes));)
        queue_drop(unsent, sent);
    return transport->established && !unsent->size && !transport->write_error;
}

/* The peer is asked to update its key too, since it may have no way to begin that itself. */
static void update_keys_if_due(Transport *transport) {
    if (transport->records >= transport->records_per_key && SSL_is_init_finished(transport->tls) &&
        SSL_version(transport->tls) >= TLS1_3_VERSION) {
        transport->records = 0;
        if (!SSL_key_update(transport->tls, SSL_KEY_UPDATE_REQUESTED))
            fail_tls(transport);
    }
}

static void seal(Transport *transport, Bytes bytes) {
    size_t written;
    if (bytes.size && !transport->failure)
        update_keys_if_due(transport);
    transport->records += (bytes.size + RECORD_BYTES - 1) / RECORD_BYTES;
    if (bytes.size && !transport->failure &&
        !SSL_write_ex(transport->tls, bytes.data, bytes.size, &written))
        fail_tls(transport);
}

static void seal_record(Transport *transport) {
    seal(transport, (Bytes){transport->engine->record, transport->record_size});
    transport->record_size = 0;
}

/* Small pieces are gathered into one record. Whole records are sealed from where they lie. */
void transport_write(Transport *transport, Bytes bytes) {
    if (!transport->tls) {
        add_sealed(transport, bytes);
        return;
    }
    Reader reader = reader_of(bytes);
    while (reader.left) {
        if (!transport->record_size && reader.left >= RECORD_BYTES)
            seal(transport, read_bytes(&reader, reader.left - reader.left % RECORD_BYTES));
        else if (read_to_fill(&reader, transport->engine->record, &transport->record_size,
                              RECORD_BYTES))
            seal_record(transport);
    }
}

void transport_write_queue(Transport *transport, Queue *queue, size_t size) {
    while (size) {
        Bytes bytes = {queue->head->bytes.data, MIN(size, queue->head->bytes.size)};
        transport_write(transport, bytes);
        queue_drop(queue, bytes.size);
        size -= bytes.size;
    }
}

void transport_say_goodbye(Transport *transport) {
    seal_record(transport);
    if (transport->tls && !transport->failure && SSL_shutdown(transport->tls) < 0)
        ERR_clear_error();
}

void transport_commit(Transport *transport) {
    seal_record(transport);
    send_sealed(transport);
}
