/* The life of a handle, and conversions between Python's values and the engine's. */
#include "handle.h"

PyObject *handle_new(PyTypeObject *type, void *object, Handle *maker, Handle *link,
                     Handle *budget) {
    Handle *handle = (Handle *)PyType_GenericAlloc(type, 0);
    if (handle) {
        handle->object = object;
        handle->engine = maker->engine;
        handle->root = (Handle *)Py_NewRef(maker->root ? maker->root : maker);
        handle->link = (Handle *)Py_XNewRef(link);
        handle->budget = (Handle *)Py_XNewRef(budget);
        ((Object *)object)->handle = handle;
    }
    return (PyObject *)handle;
}

int handle_listen(Handle *handle, PyObject *listener) {
    PyObject *listening = handle->root ? handle->root->listening : NULL;
    listener = listener == Py_None ? NULL : listener;
    if (listening && (listener ? PySet_Add : PySet_Discard)(listening, (PyObject *)handle) < 0)
        return -1;
    Py_XSETREF(handle->listener, Py_XNewRef(listener));
    return 0;
}

PyObject *with_listener(PyObject *handle, PyObject *listener) {
    if (handle && handle_listen((Handle *)handle, listener))
        Py_CLEAR(handle);
    return handle;
}

static PyObject *get_listener(PyObject *self, void *Py_UNUSED(closure)) {
    PyObject *listener = ((Handle *)self)->listener;
    return Py_NewRef(listener ? listener : Py_None);
}

static int set_listener(PyObject *self, PyObject *listener, void *Py_UNUSED(closure)) {
    return handle_listen((Handle *)self, listener);
}

static int traverse(PyObject *self, visitproc visit, void *arg) {
    Py_VISIT(((Handle *)self)->listener);
    Py_VISIT(((Handle *)self)->link);
    Py_VISIT(((Handle *)self)->budget);
    return 0;
}

static int clear(PyObject *self) {
    Py_CLEAR(((Handle *)self)->listener);
    return 0;
}

/* No event may lead to a handle that the garbage collector has begun to take apart. */
static void finalize(PyObject *self) {
    Object *object = ((Handle *)self)->object;
    if (object)
        object->handle = NULL;
}

/* The engine keeps an open link, endpoint, port or pipe alive until it stops. So this closes one
 * only after that stop, and never leaves a task for a running engine. */
static void release(Handle *self) {
    if (Py_IS_TYPE(self, &LinkType))
        link_abort(self->object, FAULT_CLOSED, "the link was closed");
    else if (Py_IS_TYPE(self, &EndpointType))
        endpoint_close(self->object, false);
    else if (Py_IS_TYPE(self, &PortType))
        port_close(self->object);
    else if (Py_IS_TYPE(self, &PipeType))
        pipe_close(self->object);
    object_release(self->object);
}

static void deallocate(PyObject *handle) {
    Handle *self = (Handle *)handle;
    PyObject_GC_UnTrack(self);
    finalize(handle);
    if (!engine_is_inherited(self->engine)) {
        if (self->root) {
            LOCKED release(self);
        } else {
            engine_stop(self->engine);
            engine_free(self->engine);
        }
    }
    Py_XDECREF(self->listener);
    Py_XDECREF(self->listening);
    Py_XDECREF(self->link);
    Py_XDECREF(self->budget);
    Py_XDECREF(self->root);
    PyObject_GC_Del(self);
}

PyTypeObject HandleType = {
    PyVarObject_HEAD_INIT(NULL, 0).tp_name = "_pump.Handle",
    .tp_basicsize = sizeof(Handle),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_dealloc = deallocate,
    .tp_finalize = finalize,
    .tp_traverse = traverse,
    .tp_clear = clear,
    .tp_getset = (PyGetSetDef[]){{"listener", get_listener, set_listener, NULL, NULL}, {0}},
};

bool share_engine(const Handle *one, const Handle *other) {
    if (one->engine != other->engine)
        PyErr_SetString(PyExc_ValueError, "these objects belong to different pumps");
    return one->engine == other->engine;
}

PyObject *named_tuple(PyObject *type, PyObject *values) {
    PyObject *arguments = Py_BuildValue("(N)", values);
    PyObject *tuple = arguments ? PyTuple_Type.tp_new((PyTypeObject *)type, arguments, NULL) : NULL;
    Py_XDECREF(arguments);
    return tuple;
}

PyObject *end_to_python(Ending ending, int error) {
    if (ending == RUNNING)
        Py_RETURN_NONE;
    PyObject *member = PyTuple_GetItem(imports.endings, ending);
    return named_tuple(imports.EndpointEnd, Py_BuildValue("Oi", member, error));
}

int as_bytes(PyObject *value, void *out) {
    const char *data = NULL;
    Py_ssize_t size = 0;
    if (!PyArg_Parse(value, "z#", &data, &size))
        return 0;
    *(Bytes *)out = (Bytes){(const uint8_t *)data, (size_t)size};
    return 1;
}

int as_id(PyObject *value, void *out) {
    if (!as_bytes(value, out))
        return 0;
    if (((Bytes *)out)->data && ((Bytes *)out)->size <= MAX_KEY_BYTES)
        return 1;
    PyErr_Format(PyExc_ValueError, "an id is text of at most %zu bytes", MAX_KEY_BYTES);
    return 0;
}

int as_ack(PyObject *value, void *out) {
    unsigned seq, credits;
    Count limit, delivered;
    int fin;
    PyObject *fields = PyObject_CallOneArg(imports.ack_fields, value);
    int parsed =
        fields && PyArg_ParseTuple(fields, "IIKKp", &seq, &credits, &limit, &delivered, &fin);
    if (parsed)
        *(Ack *)out = (Ack){seq, credits, limit, delivered, fin};
    Py_XDECREF(fields);
    return parsed;
}

/* A closed socket gives -1, which the engine reports as it does any other socket error. */
int as_descriptor(PyObject *sock, void *out) {
    PyObject *number = PyObject_CallMethodNoArgs(sock, imports.fileno);
    int parsed = number && PyArg_Parse(number, "i", out);
    Py_XDECREF(number);
    return parsed;
}
