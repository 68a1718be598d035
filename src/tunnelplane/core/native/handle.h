/* The Python types of `_pump`. Their methods convert arguments, take the lock and call the engine.
 *
 * A handle's destructor takes the engine's lock. So nothing may start the garbage collector while
 * that lock is held, and the only Python objects that are made then are bytes. */
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "pipe.h"

/* A Python object that holds one reference to an object of the engine, or owns the engine. */
typedef struct Handle {
    PyObject ob_base;
    void *object;
    Engine *engine;
    struct Handle *root; /* the engine's own handle */
    /* A stream, endpoint or pipe has a link, which ends if its listener raises. An outlet, route or
     * endpoint has a budget, which is kept alive so that an excess is still reported. */
    struct Handle *link, *budget;
    PyObject *listener;  /* who gets its events, or NULL */
    PyObject *listening; /* in the root: the set that keeps handles with a listener alive */
} Handle;

extern PyTypeObject HandleType, BudgetType, LinkType, StreamType, PipeType, OutletType, RouteType,
    EndpointType, PortType;

/* Takes over a reference to `object`. The new handle shares the engine of `maker`. */
PyObject *handle_new(PyTypeObject *type, void *object, Handle *maker, Handle *link, Handle *budget);
/* Sets the listener, or clears it given None. Returns 0, or -1 with an exception. */
int handle_listen(Handle *handle, PyObject *listener);
/* Gives a new handle its listener and returns it. It passes NULL through. */
PyObject *with_listener(PyObject *handle, PyObject *listener);
/* Raises ValueError unless both belong to one engine. */
bool share_engine(const Handle *one, const Handle *other);

/* What the module takes from Python when it is imported. */
typedef struct {
    PyObject *RouteCounts, *EndpointCounts, *EndpointEnd, *TunnelAck, *endings;
    PyObject *ack_fields, *data_fields, *option_fields; /* instances of operator.attrgetter */
    PyObject *on_message, *on_event, *fileno;           /* names of methods */
} Imports;
extern Imports imports;

/* Takes over `values`, a tuple, and returns it as a NamedTuple of `type`. */
PyObject *named_tuple(PyObject *type, PyObject *values);
PyObject *end_to_python(Ending ending, int error);

/* Converters for the "O&" format. Bytes may also come from a str or None. */
int as_bytes(PyObject *, void *), as_id(PyObject *, void *), as_ack(PyObject *, void *),
    as_descriptor(PyObject *, void *);

typedef unsigned long long Count; /* for the "K" format */

/* Runs the next statement under the lock of `self`'s engine. It must not be left early. */
#define LOCKED                                                                                     \
    for (bool held = (engine_lock(self->engine), true); held;                                      \
         engine_unlock_lazily(self->engine), held = false)

/* A method with at most one argument, or a property. */
#define METHOD(name) PyObject *py_##name(Handle *self, PyObject *argument __attribute__((unused)))
/* A method with several arguments, which it reads with PARSE(names, format, targets...). */
#define KEYWORD_METHOD(name)                                                                       \
    PyObject *py_##name(Handle *self, PyObject *arguments, PyObject *keywords)
#define NAMES(...) ((char *[]){__VA_ARGS__, NULL})
#define PARSE(names, format, ...)                                                                  \
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, format, names, __VA_ARGS__))             \
    return NULL

/* Methods that only call the engine's function of the same name, without and with bytes. */
#define ACTION(name)                                                                               \
    static METHOD(name) {                                                                          \
        LOCKED name(self->object);                                                                 \
        Py_RETURN_NONE;                                                                            \
    }
#define BYTES_ACTION(name)                                                                         \
    static METHOD(name) {                                                                          \
        Bytes bytes;                                                                               \
        if (!as_bytes(argument, &bytes))                                                           \
            return NULL;                                                                           \
        LOCKED name(self->object, bytes);                                                          \
        Py_RETURN_NONE;                                                                            \
    }

/* Rows of a type's tables: `name` is implemented by py_PREFIX_NAME. */
#define KEYWORDS (METH_VARARGS | METH_KEYWORDS)
#define ENTRY(prefix, name, flags)                                                                 \
    { #name, (PyCFunction)(void (*)(void))py_##prefix##_##name, flags, NULL }
#define PROPERTY(prefix, name)                                                                     \
    { #name, (getter)(void (*)(void))py_##prefix##_##name, NULL, NULL, NULL }
#define HANDLE_TYPE(Name, ...)                                                                     \
    PyTypeObject Name##Type = {PyVarObject_HEAD_INIT(NULL, 0).tp_name = "_pump." #Name,            \
                               .tp_base = &HandleType, __VA_ARGS__}

/* Methods that make a handle are defined beside the type that they make. */
PyObject *py_tls_new(PyObject *module, PyObject *arguments);
PyObject *py_tls_trust(PyObject *module, PyObject *arguments);
KEYWORD_METHOD(engine_new_link);
KEYWORD_METHOD(engine_open_budget);
METHOD(engine_new_port);
METHOD(link_next_event);
METHOD(stream_charge_to);
KEYWORD_METHOD(stream_open_outlet);
KEYWORD_METHOD(stream_route);
KEYWORD_METHOD(stream_open_endpoint);
