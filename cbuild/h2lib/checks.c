/* Catch the numerical failures that H2Lib ignores or asserts on. */
#include <string.h>

#include "internal.h"

/* The largest magnitude. As bit patterns, NaNs sort above infinity, so none is lost. */
static double peak(const double *x, uint count)
{
    uint64_t largest = 0;
    for (uint i = 0; i < count; i++) {
        uint64_t bits;
        memcpy(&bits, x + i, sizeof bits);
        bits &= UINT64_MAX >> 1;
        largest = bits > largest ? bits : largest;
    }
    double result;
    memcpy(&result, &largest, sizeof result);
    return result;
}

void qh_require_finite_dense(pcamatrix a)
{
    for (uint j = 0; j < a->cols; j++)
        if (!isfinite(peak(qh_column(a, j), a->rows)))
            qh_fail(QH_NOT_FINITE);
}

void qh_require_finite(pchmatrix a)
{
    if (a->f) {
        qh_require_finite_dense(a->f);
    } else if (a->r) {
        pcamatrix u = &a->r->A, v = &a->r->B;
        for (uint j = 0; j < a->r->k; j++)
            if (!isfinite(peak(qh_column(u, j), u->rows) * peak(qh_column(v, j), v->rows)))
                qh_fail(QH_NOT_FINITE);
    } else {
        for (int i = 0; i < 4; i++)
            qh_require_finite(a->son[i]);
    }
}

/* The linker puts the two wrappers below between H2Lib's arithmetic and its dense routines. */
uint __real_svd_amatrix(pamatrix a, prealavector sigma, pamatrix u, pamatrix vt);
uint __real_lrdecomp_amatrix(pamatrix a);

/* On a NaN, LAPACK may loop or stop the process. And a singular value that is not finite makes
 * H2Lib choose rank zero, which would hide the overflow. */
uint __wrap_svd_amatrix(pamatrix a, prealavector sigma, pamatrix u, pamatrix vt)
{
    qh_require_finite_dense(a);
    if (__real_svd_amatrix(a, sigma, u, vt) != 0)
        qh_fail(QH_SVD_FAILED);
    if (!isfinite(peak(sigma->v, UINT_MIN(a->rows, a->cols))))
        qh_fail(QH_NOT_FINITE);
    return 0;
}

uint __wrap_lrdecomp_amatrix(pamatrix a)
{
    if (__real_lrdecomp_amatrix(a) != 0)
        qh_fail(QH_SINGULAR);
    return 0;
}
