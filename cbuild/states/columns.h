/* One yield of a vectorized rule: a move for each of many states. */
#ifndef QS_COLUMNS_H
#define QS_COLUMNS_H
#include "binding.h"

enum { MOST_COORDINATES = 256 };

/* A column has an entry for each state, or one for all. */
typedef struct {
    const char *items;
    size_t stride;
} Column;

#define AT(type, own, i) (*(const type *)((own).items + (size_t)(i) * (own).stride))

typedef struct {
    Column levels, rates, names, coordinates[MOST_COORDINATES];
} Yield;

/* From the tuple of a yield's columns, for so many states. False with an error set. */
bool qs_read_yield(PyObject *columns, int64_t dimension, Py_ssize_t count, Yield *yield);

#endif
