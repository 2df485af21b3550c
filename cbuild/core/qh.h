/* Hierarchical matrices with low-rank off-diagonal blocks: the interface of the arithmetic.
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
typedef struct qh_pool qh_pool;

/* How one call runs. Its results do not depend on the number of workers. With a `pool` it starts no
 * threads, and offers its work to those that help there. */
typedef struct {
    int workers;
    int cancelled;
    qh_pool *pool;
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

enum { QH_PORTABLE, QH_AVX2, QH_AVX512 };

/* Call first. dgemm is the Fortran routine with 32-bit integers. Returns the kernels chosen: the
 * widest that the processor has, up to those given. */
int qh_initialize(void *dgemm, int widest);

/* Make a call that is running in another thread return QH_CANCELLED soon. */
void qh_cancel(qh_control *control);

/* NULL if there is no memory. Its turns count from 0. */
qh_pool *qh_new_pool(void);
void qh_destroy_pool(qh_pool *pool);

/* Do what the pool's calls offer, for as long as it is this turn. Returns the turn that it is. */
int64_t qh_help(qh_pool *pool, int64_t turn);
void qh_end_turn(qh_pool *pool);

/* Between these, the memory of large matrices is kept for the next, as fresh pages are costly.
 * Pairs may nest and overlap, and the last end returns it to the system. */
void qh_begin_recycling(void);
void qh_end_recycling(void);
/* Return what is kept now, once the computation has passed its peak. */
void qh_release_spares(void);

/* Return to the system what freed arrays have left within the heap, where no larger one fits. */
void qh_trim_heap(void);

/* Destroy *a, if there is one, and set it to NULL. */
void qh_destroy(qh_matrix **a);
/* Let the next call free the parts of a as it passes them. That call is qh_scale, qh_factor, or
 * qh_combine with a anywhere but on the left of a product. Afterwards a can only be destroyed. */
void qh_give_up(qh_matrix *a);
qh_summary qh_summarize(const qh_matrix *a);

/* To and from the flat form that native/packed.py describes. */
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

/* A band with `count` complex numbers in each entry: their real parts, then their imaginary ones.
 */
typedef struct {
    int64_t size, lower, upper, count;
} qh_shifts;

/* As qh_band_eliminate, for each of the numbers. QH_SINGULAR at a zero pivot. */
qh_status qh_shifted_eliminate(qh_control *control, qh_shifts shape, double *band, double *slack);

/* Overwrite x, which has one entry in each row, with the solutions. */
qh_status qh_shifted_solve(qh_control *control, qh_shifts shape, const double *band, double *x);

typedef enum { QH_UNCLEAR, QH_DISCRETE, QH_CONTINUOUS } qh_time;

/* For the stacked down, local and up: the kind of time, if no sign is wrong and no row leaks. */
qh_time qh_plain_time(int64_t size, const double *blocks, double tolerance);

/* Turn the stacked blocks into their jump chain, and fill its four stacked vectors, as
 * markov/jumps.py has them. Returns the phase with the least rate. */
int64_t qh_jump_chain(int64_t size, double *blocks, const double *defect, double *vectors);

/* out += a b, for plain arrays of m x k and k x n. */
qh_status qh_add_product(qh_control *control, int64_t m, int64_t n, int64_t k, const double *a,
                         const double *b, double *out);

/* The inverse of the matrix that has the row sums `exits`, and -rates beside its diagonal. */
qh_status qh_visits(qh_control *control, int64_t size, const double *rates, const double *exits,
                    double *out);

typedef struct {
    double down_norm, up_norm;
    int landed;
} qh_step;

/* One step of cyclic reduction on a recurrent chain. `blocks` holds down, local, up and hat, the
 * diagonals of local and hat meaning nothing. Once it has landed, hat is local + up G. */
qh_status qh_dense_step(qh_control *control, int64_t size, double *blocks, double tolerance,
                        qh_step *outcome);

/* phi(z) = -(down / z + local + z up), for a banded chain in generator form. Both widths are 1 or
 * more. above[i][l] holds entry (i, i + 1 + l) of down, local and up; below[i][l] holds entry
 * (i + 1 + l, i); and sums[i] the row sum of down, the defect and the row sum of up. */
typedef struct {
    int64_t size, lower, upper;
    const double *above, *below, *sums;
} qh_pencil;

/* z = exp(log_radius + i angle), with the real and imaginary parts of its weights in two sums. */
typedef struct {
    double log_radius, angle, weights[2][2];
} qh_point;

/* The inf-norm of inverse(phi(z)) at four values of log z; infinity unless phi is an M-matrix. */
qh_status qh_resolvent_norms(qh_control *control, const qh_pencil *pencil, const double *logs,
                             double *norms);

/* images[k] += the real part of sum k of inverse(phi(z)), times the size x 4 probes. For each point
 * the sketch gets the real and the imaginary part of the product, folded into sketch_rows entries;
 * that is a multiple of 4, and may be 0. */
qh_status qh_resolvent_probe(qh_control *control, const qh_pencil *pencil, const qh_point *points,
                             int64_t count, const double *probes, double *images,
                             int64_t sketch_rows, double *sketch);

/* The transposes of the real parts of both sums, truncated at an absolute threshold. */
qh_status qh_resolvent_sums(qh_control *control, const qh_pencil *pencil, const qh_point *points,
                            int64_t count, int64_t leaf_size, double threshold, qh_matrix **second,
                            qh_matrix **first);

/* For benchmarks: the floating-point operations of all products and truncations so far. */
int64_t qh_operations(void);

/* For tests: the allocations now live, and a failure of the count-th one to come (0: none). */
int64_t qh_live_allocations(void);
void qh_fail_allocation(int64_t count);

#endif
