/* Sizes and norms. These only read, and call nothing of H2Lib, so they need no lock. */
#include "internal.h"

static void add_extent(pchmatrix a, qh_extent *extent)
{
    int64_t rows = a->rc->size, cols = a->cc->size;
    if (a->f) {
        extent->values += rows * cols;
    } else if (a->r) {
        extent->blocks++;
        extent->values += (rows + cols) * a->r->k;
        if (a->r->k > extent->rank)
            extent->rank = a->r->k;
    } else {
        for (int i = 0; i < 4; i++)
            add_extent(a->son[i], extent);
    }
}

qh_extent qh_measure(const qh_matrix *a)
{
    qh_extent extent = {0, 0, 0};
    add_extent(a, &extent);
    return extent;
}

static void add_magnitudes(pcamatrix a, uint j, double weight, double *sums)
{
    const double *column = qh_column(a, j);
    for (uint i = 0; i < a->rows; i++)
        sums[i] += weight * fabs(column[i]);
}

void qh_add_row_sums(const qh_matrix *a, double *sums)
{
    if (a->f) {
        for (uint j = 0; j < a->f->cols; j++)
            add_magnitudes(a->f, j, 1.0, sums);
    } else if (a->r) {
        for (uint j = 0; j < a->r->k; j++) {
            const double *v = qh_column(&a->r->B, j);
            double weight = 0.0;
            for (uint i = 0; i < a->r->B.rows; i++)
                weight += fabs(v[i]);
            add_magnitudes(&a->r->A, j, weight, sums);
        }
    } else {
        double *lower_sums = sums + a->rc->son[0]->size;
        qh_add_row_sums(a->son[FIRST_HALF], sums);
        qh_add_row_sums(a->son[UPPER_RIGHT], sums);
        qh_add_row_sums(a->son[LOWER_LEFT], lower_sums);
        qh_add_row_sums(a->son[SECOND_HALF], lower_sums);
    }
}
