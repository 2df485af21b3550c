/* Hierarchical matrices with low-rank off-diagonal blocks: the whole interface of the core.
 *
 * Arrays are row-major. Arguments are trusted: the caller checks shapes and indices.
 * A function that fails leaves nothing allocated, and none aborts.
 * cffi reads this file without its preprocessor lines, so keep to plain declarations. */
#ifndef QH_H
#define QH_H
#include <stdint.h>

typedef enum {
    QH_OK,
    QH_NO_MEMORY,
    QH_SINGULAR,
    QH_NOT_FINITE,
    QH_HIGH_RANK,
    QH_CANCELLED
} qh_status;

typedef struct qh_matrix qh_matrix;

/* How one call runs. Its results do not depend on the number of workers. */
typedef struct {
    int workers;
    int cancelled;
} qh_control;

/* alpha * a * b, or alpha * a where b is NULL. In a product, a may come from qh_factor. */
typedef struct {
    double alpha;
    const qh_matrix *a, *b;
} qh_term;

typedef struct {
    int64_t rank, blocks, values, bytes;
} qh_summary;

/* One triangle of a quasiseparable matrix: for i > j, row[i] link[i-1] ... link[j+1] col[j].
 * row and col are size x order; link is size x order x order, or NULL for identities. */
typedef struct {
    int64_t order;
    const double *row, *link, *col;
} qh_generators;

/* Call first. dgemm is the Fortran routine with 32-bit integers. Returns 1 if AVX2 is in use. */
int qh_initialize(void *dgemm, int allow_avx2);

/* Make a call that is running in another thread return QH_CANCELLED soon. */
void qh_cancel(qh_control *control);

/* Destroy *a, if there is one, and set it to NULL. */
void qh_destroy(qh_matrix **a);
qh_summary qh_summarize(const qh_matrix *a);

/* To and from the flat form that hmatrix/packed.py describes. */
void qh_pack(const qh_matrix *a, int64_t *table, double *values);
qh_status qh_unpack(qh_control *control, int64_t size, int64_t leaf_size, const int64_t *table,
                    const double *values, qh_matrix **out);

qh_status qh_from_dense(qh_control *control, int64_t size, int64_t leaf_size, const double *entries,
                        double eps, qh_matrix **out);

/* Exact, from compressed rows with sorted, distinct columns. QH_HIGH_RANK if a block needs a rank
 * above max_rank, and factors much larger than its entries. */
qh_status qh_from_sparse(qh_control *control, int64_t size, int64_t leaf_size,
                         const int64_t *starts, const int64_t *columns, const double *values,
                         int64_t max_rank, qh_matrix **out);

/* Exact. `upper` describes the transpose of the upper triangle. */
qh_status qh_from_generators(qh_control *control, int64_t size, int64_t leaf_size,
                             const double *diagonal, const qh_generators *lower,
                             const qh_generators *upper, qh_matrix **out);

/* out[places[i], places[j]] = a[i, j], and zero elsewhere. places ascends; NULL is 0, 1, 2, ... */
qh_status qh_embed(qh_control *control, const qh_matrix *a, const int64_t *places, int64_t size,
                   int64_t leaf_size, double eps, qh_matrix **out);

/* diag(rows) * op(a) * diag(cols), without truncation. NULL stands for ones. */
qh_status qh_scale(qh_control *control, const qh_matrix *a, int transpose, const double *rows,
                   const double *cols, qh_matrix **out);

/* The sum of the terms, which share one partition, truncated at eps times its own scale or
 * least_scale, whichever is larger. */
qh_status qh_combine(qh_control *control, const qh_term *terms, int count, double eps,
                     double least_scale, qh_matrix **out);

/* The inverse in Woodbury form, fit only for qh_apply and for the left side of a product.
 * Every diagonal block of the partition must be regular.
 * For an M-matrix or its negative, give row_sums: they replace the diagonal, so that leaves need
 * neither pivoting nor subtraction, and they are overwritten. NULL suits any other matrix. */
qh_status qh_factor(qh_control *control, const qh_matrix *a, double eps, double *row_sums,
                    qh_matrix **out);

/* y += op(a) x, for size x width arrays. */
qh_status qh_apply(qh_control *control, const qh_matrix *a, int transpose, const double *x,
                   int64_t width, double *y);

/* In place. */
qh_status qh_add_to_diagonal(qh_matrix *a, const double *values);

/* out += a. */
qh_status qh_to_dense(qh_control *control, const qh_matrix *a, double *out);

void qh_entries(const qh_matrix *a, int64_t count, const int64_t *rows, const int64_t *cols,
                double *out);

/* out += the row sums of |a|. A block of more than exact_area entries counts as |u| |v|^T. */
qh_status qh_abs_row_sums(qh_control *control, const qh_matrix *a, int64_t exact_area, double *out);

/* Eliminate, without pivoting or subtraction, the matrix with off-diagonal entries -band[i][j] at
 * column i + j - lower, and row sums slack. Both arrays are overwritten, and the pivots take the
 * diagonal. *positive counts the leading positive pivots: all of them, for a regular M-matrix. */
qh_status qh_band_eliminate(qh_control *control, int64_t size, int64_t lower, int64_t upper,
                            double *band, double *slack, int64_t *positive);

/* The left null vector, as fraction * 2^exponent, after an elimination whose last pivot is zero. */
void qh_band_null_vector(int64_t size, int64_t lower, int64_t upper, const double *band,
                         double *fraction, int64_t *exponent);

/* A band with `count` complex numbers in each entry: their real parts, then their imaginary ones. */
typedef struct {
    int64_t size, lower, upper, count;
} qh_shifts;

/* As qh_band_eliminate, for each of the numbers. QH_SINGULAR at a zero pivot. */
qh_status qh_shifted_eliminate(qh_control *control, qh_shifts shape, double *band, double *slack);

/* Overwrite x, which has one entry in each row, with the solutions. */
qh_status qh_shifted_solve(qh_control *control, qh_shifts shape, const double *band, double *x);

/* For benchmarks: the floating-point operations of all products and truncations so far. */
int64_t qh_operations(void);

/* For tests: the allocations now live, and a failure of the count-th one to come (0: none). */
int64_t qh_live_allocations(void);
void qh_fail_allocation(int64_t count);

#endif
