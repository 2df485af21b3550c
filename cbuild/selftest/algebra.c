/* Hierarchical operations against dense ones. */
#include <math.h>

#include "selftest.h"

static qh_control control = {.workers = 2};

/* Whether *actual is the expected matrix. Destroys it. */
static bool matches(idx n, qh_matrix **actual, const double *expected) {
    double error = relative_error(n * n, expanded(n, *actual), expected);
    qh_destroy(actual);
    return error < 1e-12;
}

static void test_sum_of_products(idx n, idx leaf_size, const qh_matrix *a, const double *dense) {
    double *other = smooth_matrix(n, 3), *expected = product_of(n, n, dense, other);
    for (idx i = 0; i < n * n; i++) expected[i] = 2 * expected[i] - 7 * other[i];
    qh_matrix *b = compressed(n, leaf_size, other), *sum;
    SUCCEEDS(qh_combine(&control, (qh_term[]){{2, a, b}, {-7, b, NULL}}, 2, EPS, 0, &sum));
    CHECK(matches(n, &sum, expected));
    qh_destroy(&b);
}

static void test_vectors(idx n, const qh_matrix *a, const double *dense) {
    for (idx width = 1; width < 20; width += 6)
        for (int transpose = 0; transpose < 2; transpose++) {
            double *x = uniform(n * width), *y = zeros(n * width);
            SUCCEEDS(qh_apply(&control, a, transpose, x, width, y));
            const double *op = transpose ? transpose_of(n, dense) : dense;
            CHECK(relative_error(n * width, y, product_of(n, width, op, x)) < 1e-12);
        }
    double *sums = zeros(n), *expected = zeros(n);
    for (idx i = 0; i < n * n; i++) expected[i / n] += fabs(dense[i]);
    SUCCEEDS(qh_abs_row_sums(&control, a, n * n, sums));
    CHECK(relative_error(n, sums, expected) < 1e-12);
}

static void test_inverse(idx n, const qh_matrix *a, const double *dense) {
    double *row_sums = zeros(n), *identity = zeros(n * n), *x = uniform(n * 3);
    for (idx i = 0; i < n * n; i++) row_sums[i / n] += dense[i];
    for (idx i = 0; i < n; i++) identity[i * n + i] = 1;
    for (int by_sums = 0; by_sums < 2; by_sums++) {
        qh_matrix *inverse, *product;
        double *y = zeros(n * 3);
        SUCCEEDS(qh_factor(&control, a, EPS, by_sums ? row_sums : NULL, &inverse));
        SUCCEEDS(qh_apply(&control, inverse, 0, product_of(n, 3, dense, x), 3, y));
        CHECK(relative_error(n * 3, y, x) < 1e-12);
        SUCCEEDS(qh_combine(&control, &(qh_term){1, inverse, a}, 1, EPS, 0, &product));
        CHECK(matches(n, &product, identity));
        qh_destroy(&inverse);
    }
}

static void test_copies(idx n, idx leaf_size, const qh_matrix *a, const double *dense) {
    qh_matrix *copy;
    qh_summary summary = qh_summarize(a);
    int64_t *table = (int64_t *)zeros(5 * summary.blocks);
    double *values = zeros(summary.values);
    qh_pack(a, table, values);
    SUCCEEDS(qh_unpack(&control, n, leaf_size, table, values, &copy));
    CHECK(matches(n, &copy, dense));

    SUCCEEDS(qh_embed(&control, a, NULL, n, leaf_size / 2 + 1, EPS, &copy));
    CHECK(matches(n, &copy, dense));

    double *rows = uniform(n), *cols = uniform(n), *scaled = transpose_of(n, dense);
    for (idx i = 0; i < n * n; i++) scaled[i] *= rows[i / n] * cols[i % n];
    SUCCEEDS(qh_scale(&control, a, 1, rows, cols, &copy));
    CHECK(matches(n, &copy, scaled));
}

static void test_sparse(idx n, idx leaf_size) {
    int64_t *starts = (int64_t *)zeros(n + 1), *columns = (int64_t *)zeros(4 * n), count = 0;
    double *values = uniform(4 * n), *dense = zeros(n * n);
    for (idx i = 0; i < n; starts[++i] = count)
        for (idx j = max_idx(0, i - 1); j < min_idx(n, i + 3); j++) {
            dense[i * n + j] = values[count];
            columns[count++] = j;
        }
    qh_matrix *a;
    SUCCEEDS(qh_from_sparse(&control, n, leaf_size, starts, columns, values, 8, &a));
    CHECK(qh_summarize(a).rank <= 2);
    CHECK(matches(n, &a, dense));
}

static void test_generators(idx n, idx leaf_size) {
    double *diagonal = uniform(n), *dense = zeros(n * n);
    qh_generators lower = {1, uniform(n), uniform(n), uniform(n)};
    qh_generators upper = {1, uniform(n), NULL, uniform(n)};
    for (idx j = 0; j < n; j++) {
        double carried = lower.col[j];
        dense[j * n + j] = diagonal[j];
        for (idx i = j + 1; i < n; carried *= lower.link[i++]) {
            dense[i * n + j] = lower.row[i] * carried;
            dense[j * n + i] = upper.row[i] * upper.col[j];
        }
    }
    qh_matrix *a;
    SUCCEEDS(qh_from_generators(&control, n, leaf_size, diagonal, &lower, &upper, &a));
    CHECK(matches(n, &a, dense));
}

void test_algebra(void) {
    const idx shapes[][2] = {{1, 1}, {7, 2}, {61, 8}, {130, 130}, {257, 32}};
    for (size_t k = 0; k < sizeof shapes / sizeof *shapes; k++) {
        idx n = shapes[k][0], leaf_size = shapes[k][1];
        double *dense = smooth_matrix(n, 2);
        qh_matrix *a = compressed(n, leaf_size, dense);
        CHECK(qh_summarize(a).rank < 30);
        test_sum_of_products(n, leaf_size, a, dense);
        test_vectors(n, a, dense);
        test_inverse(n, a, dense);
        test_copies(n, leaf_size, a, dense);
        CHECK(matches(n, &a, dense));
        test_sparse(n, leaf_size);
        test_generators(n, leaf_size);
    }
}
