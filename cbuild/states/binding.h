/* qbdh2._states: the table as a Python type. It follows rules in C, since a loop in Python would
 * cost ten times the rule itself. src/qbdh2/_states.pyi describes the methods. */
#ifndef QS_BINDING_H
#define QS_BINDING_H
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdlib.h>

#include "table.h"

typedef struct {
    PyObject head;
    qs_table table;
} Table;

/* Raise the table's own error for a status other than QS_OK. Returns NULL. */
PyObject *qs_refuse(qs_status status, int64_t level, int32_t phase);

/* A view of the bytes of a contiguous array. */
typedef struct {
    const char *items;
    Py_ssize_t count;
} Items;

/* False with an error set. `object` is a bytes object. */
bool qs_items(PyObject *object, size_t size, Items *items);

PyObject *qs_follow(Table *self, PyObject *arguments);
PyObject *qs_probe(Table *self, PyObject *arguments);
PyObject *qs_add(Table *self, PyObject *arguments);
PyObject *qs_box_moves(PyObject *module, PyObject *arguments);
PyObject *qs_box_classes(PyObject *module, PyObject *arguments);

#endif
