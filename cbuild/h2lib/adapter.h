/* What Python sees of H2Lib. build_h2lib.py gives cffi every line that is not a directive.
 *
 * Any thread may call any function: one lock serialises them. A call that fails leaves nothing
 * allocated and its operands as they were. Operands must share one partition, which must outlive
 * their use. */
#ifndef QH_ADAPTER_H
#define QH_ADAPTER_H

#include <stdint.h>

typedef enum {
    QH_OK,
    QH_SINGULAR,
    QH_NOT_FINITE,
    QH_SVD_FAILED,
    QH_NO_MEMORY,
    QH_ASSERTION
} qh_status;

typedef struct _cluster qh_partition;
typedef struct _hmatrix qh_matrix;

/* alpha * a * b, or alpha * a if b is NULL. */
typedef struct {
    double alpha;
    const qh_matrix *a;
    const qh_matrix *b;
} qh_term;

typedef struct {
    int64_t blocks; /* off the diagonal */
    int64_t values;
    int64_t rank;
} qh_extent;

typedef struct {
    double seconds_inside;
    int64_t matrices; /* H2Lib's own count of its dense matrices */
    int64_t allocations;
} qh_usage;

qh_status qh_partition_create(unsigned size, unsigned leaf_size, qh_partition **result);
qh_status qh_partition_destroy(qh_partition *partition);
qh_status qh_matrix_destroy(qh_matrix *a);

/* The arrays are those of qbdh2.hmatrix.packed; qh_measure gives the lengths that qh_pack fills. */
qh_status qh_unpack(const qh_partition *partition, const int64_t *table, const double *values,
                    qh_matrix **result);
void qh_pack(const qh_matrix *a, int64_t *table, double *values);

qh_status qh_combine(const qh_partition *partition, const qh_term *terms, int64_t count,
                     double eps, qh_matrix **result);
/* Both factors of a = l * u in one matrix, without pivoting. */
qh_status qh_factor(const qh_matrix *a, double eps, qh_matrix **result);
/* alpha * inverse(l * u) * b. */
qh_status qh_divide(const qh_matrix *lu, const qh_matrix *b, double alpha, double eps,
                    qh_matrix **result);

/* y += a * x, and x = inverse(l * u) * x. Vectors are stored column by column. */
qh_status qh_apply(const qh_matrix *a, const double *x, unsigned columns, double *y);
qh_status qh_solve(const qh_matrix *lu, double *x, unsigned columns);
qh_status qh_add_to_diagonal(qh_matrix *a, const double *values);

qh_extent qh_measure(const qh_matrix *a);
/* Add to `sums` the row sums of |a|, with |u| * |v|^T in place of each low-rank block. */
void qh_add_row_sums(const qh_matrix *a, double *sums);

qh_usage qh_get_usage(void);

#endif
