/* Operations between a matrix and the caller's vectors. */
#include "internal.h"

/* H2Lib's init_pointer_amatrix takes the number of rows for the number of columns. */
static amatrix view(pchmatrix a, const double *x, uint columns)
{
    uint size = a->rc->size;
    return (amatrix){.a = (double *)x, .ld = size, .rows = size, .cols = columns};
}

typedef struct {
    pchmatrix a;
    amatrix x, y;
} apply_job;

static void apply(void *arguments)
{
    apply_job *job = arguments;
    qh_require_finite_dense(&job->x);
    qh_start_clock();
    addmul_hmatrix_amatrix_amatrix(1.0, false, job->a, false, &job->x, false, &job->y);
    qh_stop_clock();
    qh_require_finite_dense(&job->y);
}

qh_status qh_apply(const qh_matrix *a, const double *x, unsigned columns, double *y)
{
    return qh_run(apply, &(apply_job){a, view(a, x, columns), view(a, y, columns)});
}

typedef struct {
    pchmatrix lu;
    amatrix x;
} solve_job;

static void solve(void *arguments)
{
    solve_job *job = arguments;
    qh_start_clock();
    triangularinvmul_hmatrix_amatrix(true, true, false, job->lu, false, &job->x);
    triangularinvmul_hmatrix_amatrix(false, false, false, job->lu, false, &job->x);
    qh_stop_clock();
    qh_require_finite_dense(&job->x);
}

qh_status qh_solve(const qh_matrix *lu, double *x, unsigned columns)
{
    return qh_run(solve, &(solve_job){lu, view(lu, x, columns)});
}

/* Whether the new diagonal is finite. It is stored only if `write` is set. */
static bool shift_diagonal(phmatrix a, const double *values, bool write)
{
    if (!a->f)
        return shift_diagonal(a->son[FIRST_HALF], values, write) &&
               shift_diagonal(a->son[SECOND_HALF], values + a->rc->son[0]->size, write);
    for (uint i = 0; i < a->f->rows; i++) {
        double *entry = qh_column(a->f, i) + i;
        if (!isfinite(*entry + values[i]))
            return false;
        if (write)
            *entry += values[i];
    }
    return true;
}

qh_status qh_add_to_diagonal(qh_matrix *a, const double *values)
{
    if (!shift_diagonal(a, values, false))
        return QH_NOT_FINITE;
    shift_diagonal(a, values, true);
    return QH_OK;
}
