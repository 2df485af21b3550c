/* One yield of a vectorized rule: a move for each of many states. */
#include <math.h>
#include <stdlib.h>

#include "binding.h"

enum { MOST_COORDINATES = 256 };

/* A column has an entry for each state, or one for all. */
typedef struct {
    const char *items;
    size_t stride;
} Column;

static bool column(PyObject *object, size_t size, Py_ssize_t count, Column *own) {
    Items items;
    if (!qs_items(object, size, &items)) return false;
    *own = (Column){items.items, items.count == 1 ? 0 : size};
    if (items.count == 1 || items.count == count) return true;
    PyErr_SetString(PyExc_ValueError, "the columns differ in length");
    return false;
}

#define AT(type, own, i) (*(const type *)((own).items + (size_t)(i) * (own).stride))

PyObject *qs_add(Table *self, PyObject *arguments) {
    qs_table *table = &self->table;
    PyObject *given[6], *parts;
    int is_probed;
    Items sources;
    Column levels, phases, targets, rates, names, coordinates[MOST_COORDINATES];
    if (!PyArg_ParseTuple(arguments, "(OOO)OO!OOp", given, given + 1, given + 2, given + 3,
                          &PyTuple_Type, &parts, given + 4, given + 5, &is_probed) ||
        !qs_items(given[0], sizeof(int32_t), &sources) ||
        !column(given[1], sizeof(int64_t), sources.count, &levels) ||
        !column(given[2], sizeof(int32_t), sources.count, &phases) ||
        !column(given[3], sizeof(int64_t), sources.count, &targets) ||
        !column(given[4], sizeof(double), sources.count, &rates) ||
        !column(given[5], sizeof(int32_t), sources.count, &names))
        return NULL;
    if (PyTuple_Size(parts) != table->dimension || table->dimension > MOST_COORDINATES)
        return PyErr_Format(PyExc_ValueError, "a phase has up to %d integers", MOST_COORDINATES);
    for (int64_t k = 0; k < table->dimension; k++)
        if (!column(PyTuple_GetItem(parts, k), sizeof(int64_t), sources.count, coordinates + k))
            return NULL;

    for (Py_ssize_t i = 0; i < sources.count; i++) {
        qs_move move = {((const int32_t *)sources.items)[i], 0, 0, AT(int32_t, names, i),
                        AT(double, rates, i)};
        if (move.rate == 0) continue;
        int64_t from = AT(int64_t, levels, i), to = AT(int64_t, targets, i);
        if (!(move.rate > 0 && move.rate < INFINITY) || to < 0) return PyLong_FromSsize_t(i);
        int64_t phase[MOST_COORDINATES];
        for (int64_t k = 0; k < table->dimension; k++) phase[k] = AT(int64_t, coordinates[k], i);
        qs_status status = qs_number(table, phase, &move.target);
        if (!status && llabs(to - from) > table->limits.jump) status = QS_TOO_FAR;
        move.step = (int32_t)(to - from);
        if (!status && (move.step || move.target != AT(int32_t, phases, i) || move.name != QS_NONE))
            status = qs_record(table, move, is_probed);
        if (status) return qs_refuse(status, to, move.target);
    }
    Py_RETURN_NONE;
}
