/* Sums, products and quotients, through H2Lib's accumulators. Each job writes only to a matrix
 * that it made itself, which is what lets qh_run abandon it at any point. */
#include "internal.h"

static const truncmode relative_spectral = {
    .frobenius = false, .absolute = false, .blocks = false, .zeta_level = 1.0, .zeta_age = 1.0};

static phmatrix scaled_copy(double alpha, pchmatrix a)
{
    phmatrix copy = clone_hmatrix(a);
    if (alpha != 1.0)
        scale_hmatrix(alpha, copy);
    return copy;
}

typedef struct {
    pccluster partition;
    const qh_term *terms;
    int64_t count;
    double eps;
    phmatrix *result;
} combine_job;

static void combine(void *arguments)
{
    combine_job *job = arguments;
    const qh_term *end = job->terms + job->count;
    qh_start_clock();

    phmatrix sum = NULL;
    for (const qh_term *term = job->terms; term < end; term++) {
        if (term->b)
            continue;
        if (sum)
            add_hmatrix(term->alpha, term->a, &relative_spectral, job->eps, sum);
        else
            sum = scaled_copy(term->alpha, term->a);
    }
    if (!sum)
        sum = qh_zeros(job->partition);

    phaccum products = new_haccum(sum, &relative_spectral, job->eps);
    for (const qh_term *term = job->terms; term < end; term++)
        if (term->b)
            addproduct_haccum(term->alpha, false, term->a, false, term->b, products);
    flush_haccum(products);
    del_haccum(products);

    qh_stop_clock();
    qh_require_finite(sum);
    *job->result = sum;
}

qh_status qh_combine(const qh_partition *partition, const qh_term *terms, int64_t count,
                     double eps, qh_matrix **result)
{
    return qh_run(combine, &(combine_job){partition, terms, count, eps, result});
}

typedef struct {
    pchmatrix a;
    double eps;
    phmatrix *result;
} factor_job;

static void factor(void *arguments)
{
    factor_job *job = arguments;
    qh_start_clock();
    phmatrix lu = clone_hmatrix(job->a);
    lrdecomp2_hmatrix(lu, &relative_spectral, job->eps);
    qh_stop_clock();
    qh_require_finite(lu);
    *job->result = lu;
}

qh_status qh_factor(const qh_matrix *a, double eps, qh_matrix **result)
{
    return qh_run(factor, &(factor_job){a, eps, result});
}

typedef struct {
    pchmatrix lu, b;
    double alpha, eps;
    phmatrix *result;
} divide_job;

static void divide(void *arguments)
{
    divide_job *job = arguments;
    qh_start_clock();
    phmatrix x = scaled_copy(job->alpha, job->b);
    lowersolve2_hmatrix_hmatrix(true, false, job->lu, &relative_spectral, job->eps, false, x);
    uppersolve2_hmatrix_hmatrix(false, false, job->lu, &relative_spectral, job->eps, false, x);
    qh_stop_clock();
    qh_require_finite(x);
    *job->result = x;
}

qh_status qh_divide(const qh_matrix *lu, const qh_matrix *b, double alpha, double eps,
                    qh_matrix **result)
{
    return qh_run(divide, &(divide_job){lu, b, alpha, eps, result});
}
