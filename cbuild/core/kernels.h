/* The bodies of the Kernels that dense.h describes. Define KERNELS and BLAS_FROM, then include. */
#include <math.h>
#include <string.h>

#include "dense.h"
#include "lanes.h"

#include "kernel_multiply.h"
#include "kernel_resolvent.h"
#include "kernel_rows.h"
#include "kernel_tridiagonal.h"
#include "kernel_vectors.h"

static const ResolventKernels resolvent = {eliminate,
                                           solve,
                                           collect,
                                           probe_tridiagonal,
                                           invert,
                                           fill_leaves,
                                           fill_tridiagonal_leaves,
                                           generate,
                                           square_columns,
                                           square_rows};

static void transpose(idx m, idx n, const double *a, idx lda, double *out, idx ldout) {
    if (m < LANES || n < LANES) {
        for (idx j = 0; j < n; j++)
            for (idx i = 0; i < m; i++) out[j * ldout + i] = a[i * lda + j];
        return;
    }
    for (idx row = 0; row < m; row += LANES)
        for (idx col = 0; col < n; col += LANES) {
            idx i = min_idx(row, m - LANES), j = min_idx(col, n - LANES);
            Lanes x[LANES];
            EACH(l, LANES) x[l] = AT(a + (i + l) * lda + j);
            Lanes even01 = PICK(x[0], x[1], 0, 4, 2, 6), odd01 = PICK(x[0], x[1], 1, 5, 3, 7);
            Lanes even23 = PICK(x[2], x[3], 0, 4, 2, 6), odd23 = PICK(x[2], x[3], 1, 5, 3, 7);
            double *to = out + j * ldout + i;
            AT(to) = PICK(even01, even23, 0, 1, 4, 5);
            AT(to + ldout) = PICK(odd01, odd23, 0, 1, 4, 5);
            AT(to + 2 * ldout) = PICK(even01, even23, 2, 3, 6, 7);
            AT(to + 3 * ldout) = PICK(odd01, odd23, 2, 3, 6, 7);
        }
}

static void add(idx n, double alpha, const double *x, double *y) {
    idx j = 0;
    for (; j + LANES <= n; j += LANES) AT(y + j) += alpha * AT(x + j);
    for (; j < n; j++) y[j] += alpha * x[j];
}

static double norm(idx m, idx n, const double *a, idx ld) {
    double largest = 0, poison = 0;
    for (idx i = 0; i < m; i++, a += ld) {
        Lanes sum = {0};
        idx j = 0;
        for (; j + LANES <= n; j += LANES) sum += ABS(AT(a + j));
        double total = TOTAL(sum);
        for (; j < n; j++) total += fabs(a[j]);
        largest = larger(largest, total);
        poison += 0 * total;
    }
    return poison == 0 ? largest : INFINITY;
}

SPECIALIZED void lane_sizes(const bool maxima, idx m, const double *a, idx ld, double *out) {
    Lanes size[4] = {{0}, {0}, {0}, {0}};
    idx i = 0;
    for (; i + 4 <= m; i += 4)
        EACH(l, 4) size[l] = GATHER(maxima, size[l], ABS(AT(a + (i + l) * ld)));
    for (; i < m; i++) size[0] = GATHER(maxima, size[0], ABS(AT(a + i * ld)));
    EACH(l, 3) size[0] = GATHER(maxima, size[0], size[l + 1]);
    AT(out) = size[0];
}

static void column_sizes(idx m, idx n, const double *a, idx ld, bool maxima, double *out) {
    for (idx j = 0; j < n && n < LANES; j++) {
        double size = 0;
        for (idx i = 0; i < m; i++)
            size = maxima ? larger(size, fabs(a[i * ld + j])) : size + fabs(a[i * ld + j]);
        out[j] = size;
    }
    for (idx col = 0; col < n && n >= LANES; col += LANES) {
        idx j = min_idx(col, n - LANES);
        if (maxima) lane_sizes(true, m, a + j, ld, out + j);
        else lane_sizes(false, m, a + j, ld, out + j);
    }
}

static void weigh_rows(idx m, idx n, const double *a, idx ld, const double *weights, double *out) {
    for (idx i = 0; i < m; i++, a += ld) {
        Lanes sum = {0};
        idx j = 0;
        for (; j + LANES <= n; j += LANES) sum += ABS(AT(a + j)) * AT(weights + j);
        double total = TOTAL(sum);
        for (; j < n; j++) total += fabs(a[j]) * weights[j];
        out[i] += total;
    }
}

static void scale_and_measure(idx m, idx n, double *a, double factor, double *rows, double *cols) {
    memset(cols, 0, n * sizeof *cols);
    for (idx i = 0; i < m; i++, a += n) {
        Lanes sum = {0};
        for (idx j = 0; j < n; j += LANES) {
            Lanes x = factor * AT(a + j);
            AT(a + j) = x;
            AT(cols + j) += x * x;
            sum += x * x;
        }
        rows[i] = TOTAL(sum);
    }
}

SPECIALIZED void deflate_groups(const int groups, const idx *at, idx m, idx ld, double *a,
                                const double *q, double *weights, double *norms) {
    /* Even and odd rows sum apart, to hide the latency of the additions. */
    Lanes weight[4], even[4], odd[4];
    idx j[4], i;
    EACH(g, groups) j[g] = at[g], even[g] = odd[g] = (Lanes){0};
    for (i = 0; i + 2 <= m; i += 2)
        EACH(g, groups) {
            even[g] += q[i] * AT(a + i * ld + j[g]);
            odd[g] += q[i + 1] * AT(a + (i + 1) * ld + j[g]);
        }
    if (i < m)
        EACH(g, groups) even[g] += q[i] * AT(a + i * ld + j[g]);
    EACH(g, groups) weight[g] = even[g] + odd[g], even[g] = (Lanes){0};
    for (i = 0; i < m; i++, a += ld) {
        double factor = q[i];
        EACH(g, groups) {
            Lanes x = AT(a + j[g]) - factor * weight[g];
            AT(a + j[g]) = x;
            even[g] += x * x;
        }
    }
    EACH(g, groups) AT(weights + j[g]) = weight[g], AT(norms + j[g]) = even[g];
}

static void deflate(idx m, idx n, double *a, idx ld, const double *q, double settled,
                    double *weights, double *norms) {
    idx at[4];
    int groups = 0;
    for (idx j = 0; j < n; j += LANES) {
        if (larger(larger(norms[j], norms[j + 1]), larger(norms[j + 2], norms[j + 3])) <= settled)
            AT(weights + j) = (Lanes){0};
        else at[groups++] = j;
        if (groups == 4) deflate_groups(4, at, m, ld, a, q, weights, norms), groups = 0;
    }
    if (groups == 3) deflate_groups(3, at, m, ld, a, q, weights, norms);
    else if (groups == 2) deflate_groups(2, at, m, ld, a, q, weights, norms);
    else if (groups == 1) deflate_groups(1, at, m, ld, a, q, weights, norms);
}

static void noise(idx n, double *out) {
    typedef uint32_t Words __attribute__((vector_size(16)));
    typedef int32_t SignedWords __attribute__((vector_size(16)));
    const double unit_variance = 1.7320508075688772 / 2147483648.0;
    Words counter = (Words){1, 2, 3, 4} * 0x9e3779b9u;
    for (idx j = 0; j < n; j += LANES, counter += 4 * 0x9e3779b9u) {
        Words x = (counter ^ counter >> 16) * 0x85ebca6bu;
        x = (x ^ x >> 13) * 0xc2b2ae35u;
        AT(out + j) = unit_variance * __builtin_convertvector((SignedWords)(x ^ x >> 16), Lanes);
    }
}

const Kernels KERNELS = {BLAS_FROM,     multiply,   transpose,         add,       norm,
                         column_sizes,  weigh_rows, scale_and_measure, deflate,   deflate_vectors,
                         orthogonalize, noise,      add_complex_rows,  &resolvent};
