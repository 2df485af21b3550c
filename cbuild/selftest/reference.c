/* The dense algebra that the core is compared with. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "selftest.h"

typedef struct Array {
    struct Array *previous;
    double values[];
} Array;

static Array *newest;

double *zeros(idx count) {
    Array *array = calloc(1, sizeof *array + count * sizeof(double));
    if (!array) CHECK(array), give_up();
    array->previous = newest;
    newest = array;
    return array->values;
}

void free_arrays(void) {
    for (Array *previous; newest; newest = previous) {
        previous = newest->previous;
        free(newest);
    }
}

double *uniform(idx count) {
    static uint64_t state = 1;
    double *values = zeros(count);
    for (idx i = 0; i < count; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        values[i] = ldexp((double)(state >> 11), -53);
    }
    return values;
}

double *copy_of(idx count, const double *a) { return memcpy(zeros(count), a, count * sizeof *a); }

double *smooth_matrix(idx n, double skew) {
    double *a = zeros(n * n);
    for (idx i = 0; i < n; i++)
        for (idx j = 0; j < n; j++)
            a[i * n + j] = i == j ? 30 + sin(i) : -1 / (i < j ? skew + j - i : 1.0 + i - j);
    return a;
}

double *transpose_of(idx n, const double *a) {
    double *out = zeros(n * n);
    for (idx i = 0; i < n; i++)
        for (idx j = 0; j < n; j++) out[j * n + i] = a[i * n + j];
    return out;
}

double *product_of(idx n, idx width, const double *a, const double *b) {
    double *out = zeros(n * width);
    for (idx i = 0; i < n; i++)
        for (idx k = 0; k < n; k++)
            for (idx j = 0; j < width; j++) out[i * width + j] += a[i * n + k] * b[k * width + j];
    return out;
}

double relative_error(idx count, const double *actual, const double *expected) {
    double difference = 0, scale = 0;
    for (idx i = 0; i < count; i++) {
        if (isnan(actual[i] - expected[i])) return INFINITY;
        difference = fmax(difference, fabs(actual[i] - expected[i]));
        scale = fmax(scale, fabs(expected[i]));
    }
    return difference / scale;
}

void plain_dgemm(const char *transa, const char *transb, const int *m, const int *n, const int *k,
                 const double *alpha, const double *a, const int *lda, const double *b,
                 const int *ldb, const double *beta, double *c, const int *ldc) {
    idx a_row = *transa == 'N' ? 1 : *lda, a_col = *transa == 'N' ? *lda : 1;
    idx b_row = *transb == 'N' ? 1 : *ldb, b_col = *transb == 'N' ? *ldb : 1;
    for (idx j = 0; j < *n; j++)
        for (idx i = 0; i < *m; i++) {
            double sum = 0, *entry = c + j * *ldc + i;
            for (idx l = 0; l < *k; l++) sum += a[i * a_row + l * a_col] * b[l * b_row + j * b_col];
            *entry = *alpha * sum + (*beta ? *beta * *entry : 0);
        }
}

qh_matrix *compressed(idx n, idx leaf_size, const double *a) {
    qh_matrix *out;
    SUCCEEDS(qh_from_dense(&(qh_control){.workers = 2}, n, leaf_size, a, EPS, &out));
    return out;
}

double *expanded(idx n, const qh_matrix *a) {
    double *out = zeros(n * n);
    SUCCEEDS(qh_to_dense(&(qh_control){.workers = 2}, a, out));
    return out;
}
