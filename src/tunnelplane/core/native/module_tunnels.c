/* The types Budget, Outlet, Route, Endpoint and Port of `_pump`. core/pump.py describes them. */
#include "handle.h"

#include <errno.h>

static PyObject *refuse_taken_id(void) {
    return PyErr_Format(PyExc_ValueError, "the id already has a route or an endpoint");
}

/* Borrows the handle of a NativeStream or NativePort, which must belong to the same engine. */
static Handle *handle_in(PyObject *wrapper, PyTypeObject *type, const Handle *self) {
    PyObject *attribute = PyObject_GetAttrString(wrapper, "handle");
    Handle *handle = NULL;
    bool parsed = attribute && PyArg_Parse(attribute, "O!", type, &handle);
    Py_XDECREF(attribute);
    return parsed && share_engine(self, handle) ? handle : NULL;
}

/* Budget */

KEYWORD_METHOD(engine_open_budget) {
    long long limit;
    PyObject *on_exceeded;
    Handle *parent = NULL;
    PARSE(NAMES("limit", "on_exceeded", "parent"), "LO|O!", &limit, &on_exceeded, &BudgetType,
          &parent);
    if (parent && !share_engine(self, parent))
        return NULL;
    Budget *budget = NULL;
    LOCKED budget = budget_new(self->engine, limit, parent ? parent->object : NULL);
    PyObject *handle = handle_new(&BudgetType, budget, self, NULL, parent);
    /* A budget is never closed, so its listener must not keep it alive. */
    if (handle)
        ((Handle *)handle)->listener = Py_NewRef(on_exceeded);
    return handle;
}

#define BUDGET_PROPERTY(name, field)                                                               \
    static METHOD(budget_##name) {                                                                 \
        long long value = 0;                                                                       \
        LOCKED value = ((Budget *)self->object)->field;                                            \
        return PyLong_FromLongLong(value);                                                         \
    }
#define BUDGET_METHOD(name, statement)                                                             \
    static METHOD(budget_##name) {                                                                 \
        Budget *budget = self->object;                                                             \
        long long amount;                                                                          \
        if (!PyArg_Parse(argument, "L", &amount))                                                  \
            return NULL;                                                                           \
        LOCKED statement;                                                                          \
        Py_RETURN_NONE;                                                                            \
    }

BUDGET_PROPERTY(used, used)
BUDGET_PROPERTY(retained, retained)
BUDGET_PROPERTY(unreserved, growth.unreserved)
BUDGET_METHOD(charge, budget_charge(budget, amount))
BUDGET_METHOD(reserve, budget->growth.unreserved -= amount)
BUDGET_METHOD(set_limit, budget->limit = amount)

METHOD(stream_charge_to) {
    Handle *budget;
    if (!PyArg_Parse(argument, "O!", &BudgetType, &budget) || !share_engine(self, budget))
        return NULL;
    LOCKED stream_charge_to(self->object, budget->object);
    if (!self->budget)
        self->budget = (Handle *)Py_NewRef(budget);
    Py_RETURN_NONE;
}

static PyMethodDef budget_methods[] = {
    ENTRY(budget, charge, METH_O),
    ENTRY(budget, reserve, METH_O),
    ENTRY(budget, set_limit, METH_O),
    {0},
};
static PyGetSetDef budget_properties[] = {
    PROPERTY(budget, used),
    PROPERTY(budget, retained),
    PROPERTY(budget, unreserved),
    {0},
};
HANDLE_TYPE(Budget, .tp_methods = budget_methods, .tp_getset = budget_properties);

/* Outlet */

KEYWORD_METHOD(stream_open_outlet) {
    Bytes id;
    int framing, split = false;
    Handle *budget;
    PARSE(NAMES("id", "framing", "budget", "split"), "O&iO!|p", as_id, &id, &framing, &BudgetType,
          &budget, &split);
    if (!share_engine(self, budget))
        return NULL;
    Outlet *outlet = NULL;
    LOCKED {
        outlet = outlet_new(self->object, id, (Framing)framing, budget->object);
        outlet->splits = split && framing != FRAMING_DATAGRAM;
    }
    return handle_new(&OutletType, outlet, self, NULL, budget);
}

BYTES_ACTION(outlet_send)
ACTION(outlet_discard)

static METHOD(outlet_queued) {
    size_t queued = 0;
    LOCKED queued = ((Outlet *)self->object)->charged;
    return PyLong_FromSize_t(queued);
}

static bool send_data_frame(Handle *self, PyObject *message) {
    Bytes payload;
    int fin;
    Count offset;
    PyObject *fields = PyObject_CallOneArg(imports.data_fields, message);
    PyObject *has_offset = fields ? PyObject_CallMethod(message, "HasField", "s", "offset") : NULL;
    bool parsed = has_offset && PyArg_ParseTuple(fields, "O&pK", as_bytes, &payload, &fin, &offset);
    if (parsed) {
        Frame frame = {
            .payload = payload, .fin = fin, .has_offset = has_offset == Py_True, .offset = offset};
        LOCKED outlet_send_data(self->object, frame);
    }
    Py_XDECREF(has_offset);
    Py_XDECREF(fields);
    return parsed;
}

static METHOD(outlet_send_frame) {
    if (!Py_IS_TYPE(argument, (PyTypeObject *)imports.TunnelAck))
        return send_data_frame(self, argument) ? Py_NewRef(Py_None) : NULL;
    Ack ack;
    if (!as_ack(argument, &ack))
        return NULL;
    LOCKED outlet_send_ack(self->object, &ack);
    Py_RETURN_NONE;
}

static PyMethodDef outlet_methods[] = {
    ENTRY(outlet, send, METH_O),
    ENTRY(outlet, send_frame, METH_O),
    ENTRY(outlet, discard, METH_NOARGS),
    {0},
};
static PyGetSetDef outlet_properties[] = {PROPERTY(outlet, queued), {0}};
HANDLE_TYPE(Outlet, .tp_methods = outlet_methods, .tp_getset = outlet_properties);

/* Route */

KEYWORD_METHOD(stream_route) {
    Bytes id;
    Handle *outlet;
    Count capacity = MAX_QUEUED_BYTES, max_bytes = 0;
    PARSE(NAMES("id", "outlet", "capacity", "max_bytes"), "O&O!|$KK", as_id, &id, &OutletType,
          &outlet, &capacity, &max_bytes);
    if (!share_engine(self, outlet))
        return NULL;
    Route *route = NULL;
    LOCKED {
        if (!id_is_taken(self->object, id))
            route = route_new(self->object, id, outlet->object, capacity, max_bytes);
    }
    return route ? handle_new(&RouteType, route, self, NULL, outlet->budget) : refuse_taken_id();
}

static METHOD(route_counts) {
    Route *route = self->object;
    return named_tuple(imports.RouteCounts,
                       Py_BuildValue("KKKN", (Count)route->data_frames, (Count)route->ack_frames,
                                     (Count)route->payload_bytes, PyBool_FromLong(route->fin)));
}

static METHOD(route_last_size) {
    return PyLong_FromUnsignedLongLong(((Route *)self->object)->last_size);
}

static METHOD(route_watch) {
    return handle_listen(self, argument) ? NULL : Py_NewRef(Py_None);
}

static METHOD(route_remove) {
    LOCKED route_remove(self->object);
    return py_route_watch(self, Py_None);
}

static PyMethodDef route_methods[] = {
    ENTRY(route, counts, METH_NOARGS),
    ENTRY(route, last_size, METH_NOARGS),
    ENTRY(route, watch, METH_O),
    ENTRY(route, remove, METH_NOARGS),
    {0},
};
HANDLE_TYPE(Route, .tp_methods = route_methods);

/* Endpoint */

static int as_options(PyObject *value, void *out) {
    int framing, wait_for_credit, retain;
    Count max_bytes, max_datagram_bytes;
    PyObject *fields = PyObject_CallOneArg(imports.option_fields, value);
    int parsed = fields && PyArg_ParseTuple(fields, "ippKK", &framing, &wait_for_credit, &retain,
                                            &max_bytes, &max_datagram_bytes);
    if (parsed)
        *(EndpointOptions *)out = (EndpointOptions){(Framing)framing, wait_for_credit, retain,
                                                    max_bytes, max_datagram_bytes};
    Py_XDECREF(fields);
    return parsed;
}

KEYWORD_METHOD(stream_open_endpoint) {
    Bytes id;
    EndpointOptions options;
    Handle *budget;
    PyObject *wake;
    PARSE(NAMES("id", "options", "budget", "wake"), "O&O&O!O", as_id, &id, as_options, &options,
          &BudgetType, &budget, &wake);
    if (!share_engine(self, budget))
        return NULL;
    Endpoint *endpoint = NULL;
    LOCKED {
        if (!id_is_taken(self->object, id))
            endpoint = endpoint_new(self->object, id, &options, budget->object);
    }
    if (!endpoint)
        return refuse_taken_id();
    return with_listener(handle_new(&EndpointType, endpoint, self, self->link, budget), wake);
}

BYTES_ACTION(endpoint_send)
ACTION(endpoint_write_eof)
ACTION(endpoint_watch_progress)
ACTION(endpoint_stop_retaining)
ACTION(endpoint_suspend)
ACTION(endpoint_drain)

static METHOD(endpoint_end) {
    Endpoint *endpoint = self->object;
    Ending ending = endpoint->ending;
    return end_to_python(ending, ending == RUNNING ? 0 : endpoint->error);
}

static METHOD(endpoint_queued) {
    size_t queued = 0;
    LOCKED queued = endpoint_queued(self->object);
    return PyLong_FromSize_t(queued);
}

static METHOD(endpoint_counts) {
    Endpoint *endpoint = self->object, copy = {0};
    double stalled = 0;
    LOCKED {
        endpoint->drop_is_reported = false;
        stalled = sender_stalled_seconds(&endpoint->sender, self->engine->now);
        copy = *endpoint;
    }
    return named_tuple(imports.EndpointCounts,
                       Py_BuildValue("KKKKdKKK", (Count)copy.sender.sent, (Count)copy.delivered,
                                     (Count)copy.dropped_too_large, (Count)copy.dropped_no_room,
                                     stalled, (Count)copy.receiver.window,
                                     (Count)endpoint_unacked(&copy),
                                     (Count)sender_available(&copy.sender)));
}

static bool can_attach(const Endpoint *endpoint) {
    return endpoint_is_running(endpoint) && !endpoint->carrier;
}

static METHOD(endpoint_attach) {
    int fd;
    if (!as_descriptor(argument, &fd))
        return NULL;
    Endpoint *endpoint = self->object;
    bool datagrams = endpoint->options.framing == FRAMING_DATAGRAM;
    LOCKED {
        if (can_attach(endpoint))
            (datagrams ? port_attach_connected : socket_attach)(endpoint, fd);
    }
    Py_RETURN_NONE;
}

static KEYWORD_METHOD(endpoint_attach_source) {
    PyObject *wrapper, *source;
    PARSE(NAMES("port", "source"), "OO", &wrapper, &source);
    Endpoint *endpoint = self->object;
    if (endpoint->options.framing != FRAMING_DATAGRAM)
        return PyErr_Format(PyExc_ValueError, "only an endpoint for datagrams has a source");
    Handle *port = handle_in(wrapper, &PortType, self);
    PyObject *packed = port ? PyObject_CallMethod(wrapper, "pack", "(O)", source) : NULL;
    Bytes address;
    bool parsed = packed && as_bytes(packed, &address);
    LOCKED {
        if (parsed && can_attach(endpoint))
            port_attach_source(endpoint, port->object, address);
    }
    Py_XDECREF(packed);
    return parsed ? Py_NewRef(Py_None) : NULL;
}

static METHOD(endpoint_read) {
    Py_ssize_t max_bytes, size = -1;
    if (!PyArg_Parse(argument, "n", &max_bytes))
        return NULL;
    PyObject *bytes = NULL;
    LOCKED {
        size = endpoint_begin_read(self->object, (size_t)max_bytes);
        if (size >= 0 && (bytes = PyBytes_FromStringAndSize(NULL, size)) && size)
            endpoint_read(self->object, (uint8_t *)PyBytes_AS_STRING(bytes), (size_t)size);
    }
    return size < 0 ? Py_NewRef(Py_None) : bytes;
}

static METHOD(endpoint_write) {
    Py_buffer buffer;
    if (PyObject_GetBuffer(argument, &buffer, PyBUF_SIMPLE))
        return NULL;
    size_t written = 0;
    LOCKED written = endpoint_write(self->object, (Bytes){buffer.buf, (size_t)buffer.len});
    PyBuffer_Release(&buffer);
    return PyLong_FromSize_t(written);
}

static METHOD(endpoint_position) {
    Ack ack = {0};
    LOCKED ack = endpoint_position(self->object);
    PyObject *fields =
        Py_BuildValue("{sIsKsKsN}", "ack_seq", ack.seq, "limit", (Count)ack.limit, "delivered",
                      (Count)ack.delivered, "fin", PyBool_FromLong(ack.fin));
    PyObject *position =
        fields ? PyObject_VectorcallDict(imports.TunnelAck, NULL, 0, fields) : NULL;
    Py_XDECREF(fields);
    return position;
}

static KEYWORD_METHOD(endpoint_resume) {
    PyObject *wrapper;
    Bytes id;
    Ack peer;
    PARSE(NAMES("stream", "id", "peer"), "OO&O&", &wrapper, as_id, &id, as_ack, &peer);
    Handle *stream = handle_in(wrapper, &StreamType, self);
    if (!stream)
        return NULL;
    bool taken = false;
    LOCKED {
        if (endpoint_is_running(self->object)) {
            endpoint_suspend(self->object);
            if (!(taken = id_is_taken(stream->object, id)))
                endpoint_resume(self->object, stream->object, id, &peer);
        }
    }
    if (taken)
        return refuse_taken_id();
    Handle *old_link = self->link;
    self->link = (Handle *)Py_NewRef(stream->link);
    Py_DECREF(old_link);
    Py_RETURN_NONE;
}

static KEYWORD_METHOD(endpoint_close) {
    int discard = false;
    PARSE(NAMES("discard"), "|$p", &discard);
    LOCKED endpoint_close(self->object, discard);
    return handle_listen(self, Py_None) ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef endpoint_methods[] = {
    ENTRY(endpoint, counts, METH_NOARGS),
    ENTRY(endpoint, attach, METH_O),
    ENTRY(endpoint, attach_source, KEYWORDS),
    ENTRY(endpoint, read, METH_O),
    ENTRY(endpoint, write, METH_O),
    ENTRY(endpoint, write_eof, METH_NOARGS),
    ENTRY(endpoint, send, METH_O),
    ENTRY(endpoint, watch_progress, METH_NOARGS),
    ENTRY(endpoint, stop_retaining, METH_NOARGS),
    ENTRY(endpoint, suspend, METH_NOARGS),
    ENTRY(endpoint, position, METH_NOARGS),
    ENTRY(endpoint, resume, KEYWORDS),
    ENTRY(endpoint, drain, METH_NOARGS),
    ENTRY(endpoint, close, KEYWORDS),
    {0},
};
static PyGetSetDef endpoint_properties[] = {
    PROPERTY(endpoint, end),
    PROPERTY(endpoint, queued),
    {0},
};
HANDLE_TYPE(Endpoint, .tp_methods = endpoint_methods, .tp_getset = endpoint_properties);

/* Port */

METHOD(engine_new_port) {
    int fd, error = 0;
    if (!as_descriptor(argument, &fd))
        return NULL;
    Port *port = NULL;
    LOCKED {
        port = port_new(self->engine, fd);
        error = errno;
    }
    errno = error;
    return port ? handle_new(&PortType, port, self, NULL, NULL) : PyErr_SetFromErrno(PyExc_OSError);
}

static METHOD(port_dropped) {
    Count dropped = 0;
    LOCKED dropped = ((Port *)self->object)->dropped;
    return PyLong_FromUnsignedLongLong(dropped);
}

static METHOD(port_close) {
    LOCKED port_close(self->object);
    return handle_listen(self, Py_None) ? NULL : Py_NewRef(Py_None);
}

static PyMethodDef port_methods[] = {ENTRY(port, close, METH_NOARGS), {0}};
static PyGetSetDef port_properties[] = {PROPERTY(port, dropped), {0}};
HANDLE_TYPE(Port, .tp_methods = port_methods, .tp_getset = port_properties);
