/* The functions of `_pump` for TLS contexts, links, streams and pipes. */
#include "handle.h"

static void free_tls(PyObject *capsule) {
    SSL_CTX_free(PyCapsule_GetPointer(capsule, TLS));
}

FUNCTION(tls_new) {
    TlsSettings settings;
    int server, any_client_certificate;
    PARSE("ppO&O&O&", &server, &any_client_certificate, as_bytes, &settings.certificate, as_bytes,
          &settings.key, as_bytes, &settings.ca);
    settings.server = server;
    settings.any_client_certificate = any_client_certificate;
    char detail[DETAIL_BYTES];
    SSL_CTX *context = tls_context_new(&settings, detail);
    if (!context)
        return PyErr_Format(PyExc_ValueError, "%s", detail);
    return PyCapsule_New(context, TLS, free_tls);
}

FUNCTION(link_new) {
    Engine *engine;
    PyObject *tls;
    const char *server_name;
    int raw;
    PARSE("O&Ozp", as_engine, &engine, &tls, &server_name, &raw);
    SSL_CTX *context = NULL;
    if (tls != Py_None && !(context = PyCapsule_GetPointer(tls, TLS)))
        return NULL;
    engine_lock(engine);
    Link *link = link_new(engine, context, server_name, raw);
    engine_unlock(engine);
    return handle_new(link, LINK, FIRST_ARGUMENT);
}

FUNCTION(link_start) {
    Link *link;
    int fd;
    PARSE("O&i", as_link, &link, &fd);
    LOCKED(link) link_start(link, fd);
    Py_RETURN_NONE;
}

FUNCTION(link_ping) {
    Link *link;
    PARSE("O&", as_link, &link);
    LOCKED(link) link_ping(link);
    return PyLong_FromUnsignedLongLong(link->pings);
}

FUNCTION(link_silence) {
    Link *link;
    double silence = 0;
    PARSE("O&", as_link, &link);
    LOCKED(link) silence = link->object.engine->now - link->heard_at;
    return PyFloat_FromDouble(silence);
}

FUNCTION(link_peer_certificate) {
    Link *link;
    uint8_t *der = NULL;
    int size = 0;
    PARSE("O&", as_link, &link);
    LOCKED(link) {
        if (link->transport.peer_certificate)
            size = i2d_X509(link->transport.peer_certificate, &der);
    }
    PyObject *bytes = size > 0 ? PyBytes_FromStringAndSize((char *)der, size) : Py_NewRef(Py_None);
    OPENSSL_free(der);
    return bytes;
}

FUNCTION(link_refuse_new_streams) {
    Link *link;
    PARSE("O&", as_link, &link);
    LOCKED(link) link_refuse_new_streams(link);
    Py_RETURN_NONE;
}

FUNCTION(link_can_open_stream) {
    Link *link;
    bool can_open = false;
    PARSE("O&", as_link, &link);
    LOCKED(link) can_open = link_can_open_stream(link);
    return PyBool_FromLong(can_open);
}

FUNCTION(link_close) {
    Link *link;
    PARSE("O&", as_link, &link);
    LOCKED(link) link_close(link);
    Py_RETURN_NONE;
}

FUNCTION(link_abort) {
    Link *link;
    int fault;
    const char *detail;
    PARSE("O&is", as_link, &link, &fault, &detail);
    LOCKED(link) link_abort(link, (Fault)fault, detail);
    Py_RETURN_NONE;
}

FUNCTION(stream_open) {
    Link *link;
    Bytes headers;
    Stream *stream = NULL;
    PARSE("O&O&", as_link, &link, as_bytes, &headers);
    LOCKED(link) stream = stream_open(link, headers);
    return Py_BuildValue("NI", handle_new(stream, STREAM, FIRST_ARGUMENT), stream->id);
}

FUNCTION(stream_send_headers) {
    Stream *stream;
    Bytes block;
    PARSE("O&O&", as_stream, &stream, as_bytes, &block);
    LOCKED(stream) stream_send_headers(stream, block);
    Py_RETURN_NONE;
}

FUNCTION(stream_send) {
    Stream *stream;
    Bytes message;
    PARSE("O&O&", as_stream, &stream, as_bytes, &message);
    LOCKED(stream) stream_send(stream, message);
    Py_RETURN_NONE;
}

FUNCTION(stream_finish) {
    Stream *stream;
    Bytes trailers, response;
    PARSE("O&O&O&", as_stream, &stream, as_bytes, &trailers, as_bytes, &response);
    LOCKED(stream) stream_finish(stream, trailers, response);
    Py_RETURN_NONE;
}

FUNCTION(stream_reset) {
    Stream *stream;
    PARSE("O&", as_stream, &stream);
    LOCKED(stream) stream_reset(stream);
    Py_RETURN_NONE;
}

FUNCTION(stream_offer) {
    Stream *stream;
    Bytes message;
    bool taken = false;
    PARSE("O&O&", as_stream, &stream, as_bytes, &message);
    LOCKED(stream) taken = dispatch_now(stream, message, NULL);
    return PyBool_FromLong(taken);
}

FUNCTION(pipe_new) {
    Stream *stream;
    int fd;
    Pipe *pipe = NULL;
    PARSE("O&i", as_stream, &stream, &fd);
    LOCKED(stream) {
        if (stream->link->is_raw && !stream->pipe)
            pipe = pipe_new(stream, fd);
    }
    return pipe ? handle_new(pipe, PIPE, FIRST_ARGUMENT)
                : PyErr_Format(PyExc_ValueError, "the stream is not raw, or has a pipe");
}

FUNCTION(pipe_state) {
    Pipe *pipe, copy = {0};
    PARSE("O&", as_pipe, &pipe);
    LOCKED(pipe) copy = *pipe;
    return Py_BuildValue("NKK", end_to_python(copy.ending, copy.error), (Count)copy.sent,
                         (Count)copy.delivered);
}

FUNCTION(pipe_close) {
    Pipe *pipe;
    PARSE("O&", as_pipe, &pipe);
    LOCKED(pipe) pipe_close(pipe);
    Py_RETURN_NONE;
}

PyMethodDef link_functions[] = {
    ENTRY(tls_new),
    ENTRY(link_new),
    ENTRY(link_start),
    ENTRY(link_ping),
    ENTRY(link_silence),
    ENTRY(link_close),
    ENTRY(link_abort),
    ENTRY(stream_open),
    ENTRY(stream_send_headers),
    ENTRY(stream_send),
    ENTRY(stream_finish),
    ENTRY(stream_reset),
    ENTRY(stream_offer),
    ENTRY(link_peer_certificate),
    ENTRY(link_refuse_new_streams),
    ENTRY(link_can_open_stream),
    ENTRY(pipe_new),
    ENTRY(pipe_state),
    ENTRY(pipe_close),
    {0},
};
