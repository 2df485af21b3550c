/* The yields of a vectorized rule, added to the table. */
#include <math.h>
#include <stdlib.h>

#include "columns.h"

static bool column(PyObject *object, size_t size, Py_ssize_t count, Column *own) {
    Items items;
    if (!qs_items(object, size, &items)) return false;
    *own = (Column){items.items, items.count == 1 ? 0 : size};
    if (items.count == 1 || items.count == count) return true;
    PyErr_SetString(PyExc_ValueError, "the columns differ in length");
    return false;
}

bool qs_read_yield(PyObject *columns, int64_t dimension, Py_ssize_t count, Yield *yield) {
    PyObject *levels, *parts, *rates, *names;
    if (!PyArg_ParseTuple(columns, "OO!OO", &levels, &PyTuple_Type, &parts, &rates, &names))
        return false;
    if (PyTuple_Size(parts) != dimension || dimension > MOST_COORDINATES)
        return PyErr_Format(PyExc_ValueError, "a phase has up to %d integers", MOST_COORDINATES);
    for (int64_t k = 0; k < dimension; k++)
        if (!column(PyTuple_GetItem(parts, k), sizeof(int64_t), count, yield->coordinates + k))
            return false;
    return column(levels, sizeof(int64_t), count, &yield->levels) &&
           column(rates, sizeof(double), count, &yield->rates) &&
           column(names, sizeof(int32_t), count, &yield->names);
}

PyObject *qs_add(Table *self, PyObject *arguments) {
    qs_table *table = &self->table;
    PyObject *given[3], *columns;
    int is_probed;
    Items sources;
    Column levels, phases;
    Yield yield;
    if (!PyArg_ParseTuple(arguments, "(OOO)O!p", given, given + 1, given + 2, &PyTuple_Type,
                          &columns, &is_probed) ||
        !qs_items(given[0], sizeof(int32_t), &sources) ||
        !column(given[1], sizeof(int64_t), sources.count, &levels) ||
        !column(given[2], sizeof(int32_t), sources.count, &phases) ||
        !qs_read_yield(columns, table->dimension, sources.count, &yield))
        return NULL;

    int64_t fetched[QS_FETCHED * MOST_COORDINATES], dimension = table->dimension;
    for (Py_ssize_t i = 0; i < sources.count; i++) {
        int64_t *phase = fetched + i % QS_FETCHED * dimension;
        if (phase == fetched) {
            int count = sources.count - i < QS_FETCHED ? (int)(sources.count - i) : QS_FETCHED;
            for (int64_t k = 0; k < dimension; k++)
                for (int j = 0; j < count; j++)
                    fetched[j * dimension + k] = AT(int64_t, yield.coordinates[k], i + j);
            qs_fetch_numbers(table, count, fetched);
        }
        qs_move move = {((const int32_t *)sources.items)[i], 0, 0, AT(int32_t, yield.names, i),
                        AT(double, yield.rates, i)};
        if (move.rate == 0) continue;
        int64_t from = AT(int64_t, levels, i), to = AT(int64_t, yield.levels, i);
        if (!(move.rate > 0 && move.rate < INFINITY) || to < 0) return PyLong_FromSsize_t(i);
        qs_status status = qs_number(table, phase, &move.target);
        if (!status && llabs(to - from) > table->limits.jump) status = QS_TOO_FAR;
        move.step = (int32_t)(to - from);
        if (!status && (move.step || move.target != AT(int32_t, phases, i) || move.name != QS_NONE))
            status = qs_record(table, move, is_probed);
        if (status) return qs_refuse(status, to, move.target);
    }
    Py_RETURN_NONE;
}
