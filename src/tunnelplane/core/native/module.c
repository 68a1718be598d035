/* The module `_pump`, and its type Engine. */
#include "handle.h"

#include <errno.h>

Imports imports;

static PyObject *py_engine_new(PyTypeObject *type, PyObject *Py_UNUSED(arguments),
                               PyObject *Py_UNUSED(keywords)) {
    Engine *engine = engine_new();
    if (!engine)
        return PyErr_SetFromErrno(PyExc_OSError);
    Handle *self = (Handle *)PyType_GenericAlloc(type, 0);
    if (!self)
        return NULL;
    self->engine = engine;
    if ((errno = engine_start(engine)))
        PyErr_SetFromErrno(PyExc_OSError);
    else if ((self->listening = PySet_New(NULL)))
        return (PyObject *)self;
    Py_DECREF(self);
    return NULL;
}

static METHOD(engine_fileno) {
    return PyLong_FromLong(self->engine->events_fd);
}

static METHOD(engine_before_io_wait) {
    engine_catch_up(self->engine);
    Py_RETURN_NONE;
}

static METHOD(engine_stop) {
    engine_catch_up(self->engine);
    engine_stop(self->engine);
    Py_CLEAR(self->listening);
    Py_RETURN_NONE;
}

static PyObject *listener_of(const Handle *handle) {
    return Py_NewRef(handle && handle->listener ? handle->listener : Py_None);
}

static PyObject *method_of_listener(const Handle *handle, PyObject *name) {
    return handle && handle->listener ? PyObject_GetAttr(handle->listener, name)
                                      : Py_NewRef(Py_None);
}

/* The event stays as it is until the next call, so it is read without the lock. */
static PyObject *event_to_python(Handle *self, Event *event) {
    if (!event)
        Py_RETURN_NONE;
    Handle *owner = event->owner->handle;
    PyObject *link = listener_of(!owner || Py_IS_TYPE(owner, &LinkType) ? owner : owner->link);
    if (event->kind == EVENT_WAKE)
        return Py_BuildValue("N()N", listener_of(owner), link);

    const char *data = event->bytes.size ? (const char *)event->bytes.data : "";
    Py_ssize_t size = (Py_ssize_t)event->bytes.size;
    if (event->kind == EVENT_MESSAGE) {
        PyObject *on_message = method_of_listener(event->subject->handle, imports.on_message);
        return Py_BuildValue("N(y#)N", on_message, data, size, link);
    }

    PyObject *on_event = method_of_listener(owner, imports.on_event);
    bool accepts = event->kind == EVENT_REQUEST && link != Py_None;
    if (accepts)
        LOCKED object_retain(event->subject);
    PyObject *stream =
        accepts ? handle_new(&StreamType, event->subject, self, owner, NULL) : Py_NewRef(Py_None);
    return Py_BuildValue("N(iKy#N)N", on_event, event->kind, (Count)event->number, data, size,
                         stream, link);
}

static METHOD(engine_next_event) {
    Event *event = NULL;
    LOCKED event = event_next(self->engine);
    return event_to_python(self, event);
}

METHOD(link_next_event) {
    Event *event = NULL;
    LOCKED event = event_next_of(self->engine, &((Link *)self->object)->events);
    return event_to_python(self, event);
}

static METHOD(engine_take_moved_routes) {
    PyObject *routes = PyList_New(0);
    bool failed = !routes;
    LOCKED {
        for (Node *node; !failed && (node = list_pop(&self->engine->moved_routes));) {
            PyObject *route = CONTAINER(node, Route, moved)->object.handle;
            failed = route && PyList_Append(routes, route);
        }
    }
    if (failed)
        Py_CLEAR(routes);
    return routes;
}

static PyMethodDef engine_methods[] = {
    ENTRY(engine, fileno, METH_NOARGS),
    ENTRY(engine, before_io_wait, METH_O),
    ENTRY(engine, stop, METH_NOARGS),
    ENTRY(engine, next_event, METH_NOARGS),
    ENTRY(engine, take_moved_routes, METH_NOARGS),
    ENTRY(engine, new_link, KEYWORDS),
    ENTRY(engine, new_port, METH_O),
    ENTRY(engine, open_budget, KEYWORDS),
    {0},
};
static HANDLE_TYPE(Engine, .tp_new = py_engine_new, .tp_methods = engine_methods);

static PyObject *import_from(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *value = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return value;
}

/* The module is never unloaded, so these references are never released. */
static bool import_all(void) {
    const char *pump = "tunnelplane.core.pump";
    PyObject *getter, *endings;
    return (imports.RouteCounts = import_from(pump, "RouteCounts")) &&
           (imports.EndpointCounts = import_from(pump, "EndpointCounts")) &&
           (imports.EndpointEnd = import_from(pump, "EndpointEnd")) &&
           (imports.TunnelAck = import_from("tunnelplane.wire.tunnelplane_pb2", "TunnelAck")) &&
           (endings = import_from(pump, "Ending")) &&
           (imports.endings = PySequence_Tuple(endings)) &&
           (getter = import_from("operator", "attrgetter")) &&
           (imports.ack_fields = PyObject_CallFunction(getter, "sssss", "ack_seq", "credits",
                                                       "limit", "delivered", "fin")) &&
           (imports.data_fields = PyObject_CallFunction(getter, "sss", "data", "fin", "offset")) &&
           (imports.option_fields =
                PyObject_CallFunction(getter, "sssss", "framing", "wait_for_credit", "retain",
                                      "max_bytes", "max_datagram_bytes")) &&
           (imports.on_message = PyUnicode_InternFromString("on_message")) &&
           (imports.on_event = PyUnicode_InternFromString("on_event")) &&
           (imports.fileno = PyUnicode_InternFromString("fileno"));
}

PyMODINIT_FUNC PyInit__pump(void) {
    static PyMethodDef functions[] = {{"tls_new", py_tls_new, METH_VARARGS, NULL},
                                      {"tls_trust", py_tls_trust, METH_VARARGS, NULL},
                                      {0}};
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_pump", .m_size = -1,
                                     .m_methods = functions};
    static bool prepared;
    if (!prepared && !(prepared = tls_prepare() && tables_seed() && transports_prepare()))
        return PyErr_Format(PyExc_ImportError, "OpenSSL: %s", tls_take_error("it cannot start"));
    PyObject *module = import_all() ? PyModule_Create(&definition) : NULL;
    PyTypeObject *types[] = {&EngineType, &BudgetType, &LinkType,     &StreamType, &PipeType,
                             &OutletType, &RouteType,  &EndpointType, &PortType};
    for (size_t i = 0; module && i < sizeof types / sizeof *types; i++)
        if (PyModule_AddType(module, types[i]))
            Py_CLEAR(module);
    const char *version = OpenSSL_version(OPENSSL_VERSION_STRING);
    if (module && (PyModule_AddStringConstant(module, "OPENSSL_VERSION", version) ||
                   PyModule_AddIntConstant(module, "OPENSSL_IS_BUNDLED", BUNDLED_OPENSSL)))
        Py_CLEAR(module);
    return module;
}
