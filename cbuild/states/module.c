/* The type and its simpler methods. Arrays come and go as bytes, which every ABI can read. */
#include "binding.h"

static PyObject *limit_error;

PyObject *qs_refuse(qs_status status, int64_t level, int32_t phase) {
    if (status == QS_NO_MEMORY) return PyErr_NoMemory();
    PyObject *facts = Py_BuildValue("iLi", (int)status, (long long)level, (int)phase);
    if (facts) PyErr_SetObject(limit_error, facts);
    Py_XDECREF(facts);
    return NULL;
}

bool qs_items(PyObject *object, size_t size, Items *items) {
    char *bytes;
    Py_ssize_t length;
    if (PyBytes_AsStringAndSize(object, &bytes, &length)) return false;
    *items = (Items){bytes, length / (Py_ssize_t)size};
    return true;
}

static int initialize(Table *self, PyObject *arguments, PyObject *keywords) {
    (void)keywords;
    long long v[8];
    if (!PyArg_ParseTuple(arguments, "LLL(LLLLL)", v, v + 1, v + 2, v + 3, v + 4, v + 5, v + 6,
                          v + 7))
        return -1;
    qs_destroy(&self->table);
    self->table = (qs_table){
        .first = v[0], .last = v[1], .dimension = v[2], .limits = {v[3], v[4], v[5], v[6], v[7]}};
    return 0;
}

static void destroy(Table *self) {
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    qs_destroy(&self->table);
    PyObject_Free(self);
    Py_DECREF(type);
}

static PyObject *new_bytes(int64_t count, size_t size, const void *items) {
    return PyBytes_FromStringAndSize(items, (Py_ssize_t)((size_t)count * size));
}

static PyObject *reach(Table *self, PyObject *arguments) {
    PyObject *given[3];
    Items sources, levels, phases;
    if (!PyArg_ParseTuple(arguments, "OOO", given, given + 1, given + 2) ||
        !qs_items(given[0], sizeof(int32_t), &sources) ||
        !qs_items(given[1], sizeof(int64_t), &levels) ||
        !qs_items(given[2], sizeof(int32_t), &phases))
        return NULL;
    for (Py_ssize_t i = 0; i < levels.count && i < phases.count; i++) {
        int64_t level = ((const int64_t *)levels.items)[i];
        int32_t phase = ((const int32_t *)phases.items)[i], state;
        qs_status status = qs_reach(&self->table, level, phase, &state);
        if (!status && i < sources.count)
            status = qs_link(&self->table, ((const int32_t *)sources.items)[i], state);
        if (status) return qs_refuse(status, level, phase);
    }
    Py_RETURN_NONE;
}

static int32_t *integers(PyObject *bytes) { return (int32_t *)PyBytes_AsString(bytes); }

static PyObject *numbers(Table *self, PyObject *given) {
    int64_t dimension = self->table.dimension;
    Items rows;
    if (dimension < 1) return PyErr_Format(PyExc_ValueError, "these phases are not integers");
    if (!qs_items(given, (size_t)dimension * sizeof(int64_t), &rows)) return NULL;
    PyObject *found = new_bytes(rows.count, sizeof(int32_t), NULL);
    for (Py_ssize_t i = 0; found && i < rows.count; i++)
        if (qs_number(&self->table, (const int64_t *)rows.items + i * dimension,
                      integers(found) + i))
            return Py_DECREF(found), PyErr_NoMemory();
    return found;
}

typedef struct {
    int64_t level;
    int32_t state, phase;
} Taken;

static PyObject *take(Table *self, PyObject *arguments) {
    long long top, most, count = 0;
    if (!PyArg_ParseTuple(arguments, "LL", &top, &most)) return NULL;
    qs_table *table = &self->table;
    Taken *taken = PyMem_Malloc((size_t)most * sizeof *taken);
    if (!taken) return PyErr_NoMemory();
    for (int32_t state; count < most && (state = qs_take(table, top)) >= 0; count++)
        taken[count] = (Taken){qs_level_of(table, state), state, qs_state_at(table, state)->phase};
    PyObject *found = new_bytes(count, sizeof *taken, taken);
    PyMem_Free(taken);
    return found;
}

static PyObject *items_from(const qs_list *list, size_t size, PyObject *given) {
    long long first = PyLong_AsLongLong(given);
    if (first < 0 || first > list->count)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_IndexError, "no such item");
    return new_bytes(list->count - first, size, list->items ? list->items + first * size : NULL);
}

static PyObject *states(Table *self, PyObject *first) {
    return items_from(&self->table.states, sizeof(qs_state), first);
}

static PyObject *moves(Table *self, PyObject *first) {
    return items_from(&self->table.moves, sizeof(qs_move), first);
}

static PyObject *coordinates(Table *self, PyObject *first) {
    size_t size = (size_t)self->table.dimension * sizeof(int64_t);
    return items_from(&self->table.coordinates, size, first);
}

static PyObject *take_probed(Table *self, PyObject *unused) {
    (void)unused;
    qs_list *probed = &self->table.probed;
    PyObject *found = new_bytes(probed->count, sizeof(qs_move), probed->items);
    probed->count = 0;
    return found;
}

static PyObject *sort(Table *self, PyObject *given) {
    const qs_table *table = &self->table;
    Items places;
    if (!qs_items(given, sizeof(int32_t), &places)) return NULL;
    int32_t count = (int32_t)table->states.count;
    PyObject *order = new_bytes(count, sizeof(int32_t), NULL);
    PyObject *starts = new_bytes(count + 1, sizeof(int32_t), NULL);
    PyObject *classes = new_bytes(count, sizeof(int32_t), NULL);
    PyObject *sorted = new_bytes(table->moves.count, sizeof(qs_move), NULL);
    PyObject *links = new_bytes(table->moves.count, sizeof(int32_t), NULL), *found = NULL;
    if (order && starts && classes && sorted && links) {
        qs_prefer_huge_pages(PyBytes_AsString(sorted), (size_t)PyBytes_Size(sorted));
        qs_prefer_huge_pages(PyBytes_AsString(links), (size_t)PyBytes_Size(links));
        qs_status status =
            qs_sort(table, (const int32_t *)places.items, places.count, integers(order),
                    integers(starts), (qs_move *)PyBytes_AsString(sorted), integers(links));
        if (!status)
            status = qs_closed_classes(&(qs_layer){integers(starts), integers(links)}, 1, count,
                                       QS_NONE, integers(classes));
        found = status ? qs_refuse(status, 0, 0) : PyTuple_Pack(4, order, starts, sorted, classes);
    }
    Py_XDECREF(order), Py_XDECREF(starts), Py_XDECREF(classes), Py_XDECREF(sorted),
        Py_XDECREF(links);
    return found;
}

static PyMethodDef methods[] = {
    {"follow", (PyCFunction)qs_follow, METH_VARARGS, NULL},
    {"probe", (PyCFunction)qs_probe, METH_VARARGS, NULL},
    {"add", (PyCFunction)qs_add, METH_VARARGS, NULL},
    {"reach", (PyCFunction)reach, METH_VARARGS, NULL},
    {"take", (PyCFunction)take, METH_VARARGS, NULL},
    {"numbers", (PyCFunction)numbers, METH_O, NULL},
    {"states", (PyCFunction)states, METH_O, NULL},
    {"moves", (PyCFunction)moves, METH_O, NULL},
    {"coordinates", (PyCFunction)coordinates, METH_O, NULL},
    {"sort", (PyCFunction)sort, METH_O, NULL},
    {"take_probed", (PyCFunction)take_probed, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_init, initialize}, {Py_tp_dealloc, destroy}, {Py_tp_methods, methods}, {0, NULL}};
static PyType_Spec spec = {"qbdh2._states.Table", sizeof(Table), 0, Py_TPFLAGS_DEFAULT, slots};
static PyMethodDef functions[] = {
    {"box_moves", qs_box_moves, METH_VARARGS, NULL},
    {"box_classes", qs_box_classes, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "qbdh2._states", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__states(void) {
    PyObject *module = PyModule_Create(&definition), *type = PyType_FromSpec(&spec);
    limit_error = PyErr_NewException("qbdh2._states.LimitError", NULL, NULL);
    if (!module || !type || !limit_error || PyModule_AddObjectRef(module, "Table", type) ||
        PyModule_AddObjectRef(module, "LimitError", limit_error))
        Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
