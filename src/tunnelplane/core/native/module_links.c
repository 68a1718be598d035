/* TLS contexts, and the types Link, Stream and Pipe of `_pump`. */
#include "handle.h"

#define TLS_CAPSULE "Tls"

static void free_tls(PyObject *capsule) {
    SSL_CTX_free(PyCapsule_GetPointer(capsule, TLS_CAPSULE));
}

PyObject *py_tls_new(PyObject *Py_UNUSED(module), PyObject *arguments) {
    TlsSettings settings;
    int server, any_client_certificate;
    if (!PyArg_ParseTuple(arguments, "ppO&O&O&", &server, &any_client_certificate, as_bytes,
                          &settings.certificate, as_bytes, &settings.key, as_bytes, &settings.ca))
        return NULL;
    settings.server = server;
    settings.any_client_certificate = any_client_certificate;
    char detail[DETAIL_BYTES];
    SSL_CTX *context = tls_context_new(&settings, detail);
    if (!context)
        return PyErr_Format(PyExc_ValueError, "%s", detail);
    return PyCapsule_New(context, TLS_CAPSULE, free_tls);
}

PyObject *py_tls_trust(PyObject *Py_UNUSED(module), PyObject *arguments) {
    PyObject *tls;
    const char *file, *directory;
    if (!PyArg_ParseTuple(arguments, "Ozz", &tls, &file, &directory))
        return NULL;
    SSL_CTX *context = PyCapsule_GetPointer(tls, TLS_CAPSULE);
    if (!context)
        return NULL;
    /* As with OpenSSL's own defaults, a part that cannot be read only leaves less to trust. */
    if (file && !SSL_CTX_load_verify_file(context, file))
        tls_take_error(NULL);
    if (directory && !SSL_CTX_load_verify_dir(context, directory))
        tls_take_error(NULL);
    Py_RETURN_NONE;
}

/* Link */

KEYWORD_METHOD(engine_new_link) {
    PyObject *tls;
    const char *server_name;
    int raw;
    Count records_per_key;
    PARSE(NAMES("tls", "server_name", "raw", "records_per_key"), "OzpK", &tls, &server_name, &raw,
          &records_per_key);
    SSL_CTX *context = NULL;
    if (tls != Py_None && !(context = PyCapsule_GetPointer(tls, TLS_CAPSULE)))
        return NULL;
    Link *link = NULL;
    LOCKED {
        link = link_new(self->engine, context, server_name, raw);
        link->transport.records_per_key = records_per_key;
    }
    return handle_new(&LinkType, link, self, NULL, NULL);
}

ACTION(link_ping)
ACTION(link_refuse_new_streams)
ACTION(link_close)

static METHOD(link_start) {
    int fd;
    if (!as_descriptor(argument, &fd))
        return NULL;
    LOCKED link_start(self->object, fd);
    Py_RETURN_NONE;
}

/* Only Python's thread changes this count. */
static METHOD(link_pings) {
    return PyLong_FromUnsignedLongLong(((Link *)self->object)->pings);
}

static METHOD(link_take_round_trip) {
    Link *link = self->object;
    double seconds = 0;
    LOCKED {
        seconds = link->round_trip;
        link->round_trip = 0;
    }
    if (seconds <= 0)
        Py_RETURN_NONE;
    return PyFloat_FromDouble(seconds);
}

static METHOD(link_silence) {
    double silence = 0;
    LOCKED silence = self->engine->now - ((Link *)self->object)->heard_at;
    return PyFloat_FromDouble(silence);
}

static METHOD(link_peer_certificate) {
    Link *link = self->object;
    uint8_t *der = NULL;
    int size = 0;
    LOCKED {
        if (link->transport.peer_certificate)
            size = i2d_X509(link->transport.peer_certificate, &der);
    }
    PyObject *bytes = size > 0 ? PyBytes_FromStringAndSize((char *)der, size) : Py_NewRef(Py_None);
    OPENSSL_free(der);
    return bytes;
}

static METHOD(link_can_open_stream) {
    bool can_open = false;
    LOCKED can_open = link_can_open_stream(self->object);
    return PyBool_FromLong(can_open);
}

static KEYWORD_METHOD(link_abort) {
    int fault;
    const char *detail;
    PARSE(NAMES("fault", "detail"), "is", &fault, &detail);
    LOCKED link_abort(self->object, (Fault)fault, detail);
    Py_RETURN_NONE;
}

static KEYWORD_METHOD(link_fail_hpack) {
    const char *detail;
    PARSE(NAMES("detail"), "s", &detail);
    LOCKED link_fail_hpack(self->object, detail);
    Py_RETURN_NONE;
}

static METHOD(link_open_stream) {
    Bytes headers;
    if (!as_bytes(argument, &headers))
        return NULL;
    Stream *stream = NULL;
    LOCKED stream = stream_open(self->object, headers);
    return handle_new(&StreamType, stream, self, self, NULL);
}

static PyMethodDef link_methods[] = {
    ENTRY(link, start, METH_O),
    ENTRY(link, ping, METH_NOARGS),
    ENTRY(link, take_round_trip, METH_NOARGS),
    ENTRY(link, silence, METH_NOARGS),
    ENTRY(link, peer_certificate, METH_NOARGS),
    ENTRY(link, refuse_new_streams, METH_NOARGS),
    ENTRY(link, can_open_stream, METH_NOARGS),
    ENTRY(link, open_stream, METH_O),
    ENTRY(link, close, METH_NOARGS),
    ENTRY(link, abort, KEYWORDS),
    ENTRY(link, fail_hpack, KEYWORDS),
    ENTRY(link, next_event, METH_NOARGS),
    {0},
};
static PyGetSetDef link_properties[] = {PROPERTY(link, pings), {0}};
HANDLE_TYPE(Link, .tp_methods = link_methods, .tp_getset = link_properties);

/* Stream */

BYTES_ACTION(stream_send_headers)
BYTES_ACTION(stream_send)
ACTION(stream_reset)
ACTION(stream_reject)
ACTION(stream_admit)

static KEYWORD_METHOD(stream_expect) {
    Count content_length;
    PARSE(NAMES("content_length"), "K", &content_length);
    LOCKED((Stream *)self->object)->content_length = content_length;
    Py_RETURN_NONE;
}

static KEYWORD_METHOD(stream_decline) {
    Bytes headers, body;
    PARSE(NAMES("headers", "body"), "O&O&", as_bytes, &headers, as_bytes, &body);
    LOCKED stream_decline(self->object, headers, body);
    Py_RETURN_NONE;
}

static METHOD(stream_id) {
    return PyLong_FromUnsignedLong(((Stream *)self->object)->id);
}

static METHOD(stream_silence) {
    double silence = 0;
    LOCKED silence = self->engine->now - ((Stream *)self->object)->heard_at;
    return PyFloat_FromDouble(silence);
}

static METHOD(stream_arriving) {
    Stream *stream = self->object;
    Count number = 0, missing = 0;
    LOCKED {
        number = stream->messages_begun;
        missing = stream->message ? stream->message_size - stream->message->used : 0;
    }
    return Py_BuildValue("KK", number, missing);
}

static KEYWORD_METHOD(stream_finish) {
    Bytes trailers, response;
    PARSE(NAMES("trailers", "response"), "O&O&", as_bytes, &trailers, as_bytes, &response);
    LOCKED stream_finish(self->object, trailers, response);
    Py_RETURN_NONE;
}

static METHOD(stream_offer) {
    Bytes message;
    if (!as_bytes(argument, &message))
        return NULL;
    bool taken = false;
    LOCKED taken = dispatch_now(self->object, message, NULL);
    return PyBool_FromLong(taken);
}

static KEYWORD_METHOD(stream_open_pipe) {
    int fd;
    PyObject *wake;
    PARSE(NAMES("sock", "wake"), "O&O", as_descriptor, &fd, &wake);
    Stream *stream = self->object;
    Pipe *pipe = NULL;
    LOCKED {
        if (stream->link->is_raw && !stream->pipe)
            pipe = pipe_new(stream, fd);
    }
    if (!pipe)
        return PyErr_Format(PyExc_ValueError, "the stream is not raw, or has a pipe");
    return with_listener(handle_new(&PipeType, pipe, self, self->link, NULL), wake);
}

static PyMethodDef stream_methods[] = {
    ENTRY(stream, send_headers, METH_O),
    ENTRY(stream, send, METH_O),
    ENTRY(stream, finish, KEYWORDS),
    ENTRY(stream, reset, METH_NOARGS),
    ENTRY(stream, reject, METH_NOARGS),
    ENTRY(stream, admit, METH_NOARGS),
    ENTRY(stream, expect, KEYWORDS),
    ENTRY(stream, decline, KEYWORDS),
    ENTRY(stream, offer, METH_O),
    ENTRY(stream, charge_to, METH_O),
    ENTRY(stream, silence, METH_NOARGS),
    ENTRY(stream, arriving, METH_NOARGS),
    ENTRY(stream, open_outlet, KEYWORDS),
    ENTRY(stream, route, KEYWORDS),
    ENTRY(stream, open_endpoint, KEYWORDS),
    ENTRY(stream, open_pipe, KEYWORDS),
    {0},
};
static PyGetSetDef stream_properties[] = {PROPERTY(stream, id), {0}};
HANDLE_TYPE(Stream, .tp_methods = stream_methods, .tp_getset = stream_properties);

/* Pipe */

static METHOD(pipe_end) {
    Pipe copy = {0};
    LOCKED copy = *(Pipe *)self->object;
    return end_to_python(copy.ending, copy.error);
}

static METHOD(pipe_counts) {
    Pipe copy = {0};
    LOCKED copy = *(Pipe *)self->object;
    return Py_BuildValue("KK", (Count)copy.sent, (Count)copy.delivered);
}

static METHOD(pipe_close) {
    LOCKED pipe_close(self->object);
    return handle_listen(self, Py_None) ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef pipe_methods[] = {
    ENTRY(pipe, counts, METH_NOARGS),
    ENTRY(pipe, close, METH_NOARGS),
    {0},
};
static PyGetSetDef pipe_properties[] = {PROPERTY(pipe, end), {0}};
HANDLE_TYPE(Pipe, .tp_methods = pipe_methods, .tp_getset = pipe_properties);
