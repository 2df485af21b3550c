/* The contour's sums and the dense step on a banded chain, each against its own equation. */
#include <math.h>

#include "selftest.h"

enum { N = 70, AREA = N * N, LEAF = 16, PROBES = 4 };

static qh_control control = {.workers = 2};

/* The stacked down, local and up of a recurrent chain, with nothing on the diagonal of local. */
static double *banded_chain(idx lower, idx upper) {
    double *blocks = uniform(3 * AREA);
    for (idx i = 0; i < N; i++) {
        double total = 0;
        for (idx k = 0; k < 3; k++)
            for (idx j = 0; j < N; j++) {
                bool is_move = j >= i - lower && j <= i + upper && (k != 1 || j != i);
                total += blocks[k * AREA + i * N + j] *= is_move * (3 - k);
            }
        for (idx j = 0; j < 3 * N; j++) blocks[j / N * AREA + i * N + j % N] /= total;
    }
    return blocks;
}

static double *row_sums_of(const double *a) {
    double *sums = zeros(N);
    for (idx i = 0; i < AREA; i++) sums[i / N] += a[i];
    return sums;
}

static qh_pencil pencil_of(const double *blocks, idx lower, idx upper) {
    double *above = zeros(3 * N * upper), *below = zeros(3 * N * lower), *sums = zeros(3 * N);
    for (idx k = 0; k < 3; k++) {
        const double *a = blocks + k * AREA, *own_sums = row_sums_of(a);
        for (idx i = 0; i < N; i++) {
            sums[3 * i + k] = k == 1 ? 0 : own_sums[i];
            for (idx l = 0, j = i + 1; j < N; l++, j++) {
                if (l < upper) above[3 * (i * upper + l) + k] = a[i * N + j];
                if (l < lower) below[3 * (i * lower + l) + k] = a[j * N + i];
            }
        }
    }
    return (qh_pencil){N, lower, upper, above, below, sums};
}

/* With the weights 1 and -i, the two sums are the real and the imaginary part of the inverse. */
static void test_resolvent(idx lower, idx upper) {
    const double *blocks = banded_chain(lower, upper), *down = blocks, *up = blocks + 2 * AREA;
    qh_pencil pencil = pencil_of(blocks, lower, upper);
    qh_point point = {.log_radius = 0.05, .angle = 0.3, .weights = {{1, 0}, {0, -1}}};
    qh_matrix *sums[2];
    SUCCEEDS(qh_resolvent_sums(&control, &pencil, &point, 1, LEAF, EPS, &sums[1], &sums[0]));
    double *x = transpose_of(N, expanded(N, sums[0])), *y = transpose_of(N, expanded(N, sums[1]));
    qh_destroy(&sums[0]), qh_destroy(&sums[1]);

    /* phi(z) = a + i b. */
    double radius = exp(point.log_radius), *a = zeros(AREA), *b = zeros(AREA), *eye = zeros(AREA);
    for (idx i = 0; i < AREA; i++) {
        eye[i] = i % (N + 1) == 0;
        a[i] = eye[i] - blocks[AREA + i] - cos(point.angle) * (down[i] / radius + up[i] * radius);
        b[i] = sin(point.angle) * (down[i] / radius - up[i] * radius);
    }
    double *ax = product_of(N, N, a, x), *by = product_of(N, N, b, y);
    double *ay = product_of(N, N, a, y), *bx = product_of(N, N, b, x);
    for (idx i = 0; i < AREA; i++) ax[i] -= by[i], bx[i] = -bx[i];
    CHECK(relative_error(AREA, ax, eye) < 1e-12);
    CHECK(relative_error(AREA, ay, bx) < 1e-11);

    double *probes = uniform(N * PROBES), *images = zeros(2 * N * PROBES);
    SUCCEEDS(qh_resolvent_probe(&control, &pencil, &point, 1, probes, images, 0, zeros(1)));
    CHECK(relative_error(N * PROBES, images, product_of(N, PROBES, x, probes)) < 1e-11);
    CHECK(relative_error(N * PROBES, images + N * PROBES, product_of(N, PROBES, y, probes)) <
          1e-11);
}

static void test_dense_steps(void) {
    const double *given = banded_chain(N, N), *local = given + AREA, *up = given + 2 * AREA;
    double *blocks = zeros(4 * AREA), *hat = blocks + 3 * AREA;
    for (idx i = 0; i < 4 * AREA; i++) blocks[i] = i < 3 * AREA ? given[i] : local[i % AREA];
    qh_step outcome = {0};
    for (int step = 0; step < 20 && !outcome.landed; step++)
        SUCCEEDS(qh_dense_step(&control, N, blocks, EPS, &outcome));
    CHECK(outcome.landed);

    double *visits = zeros(AREA), *g = zeros(AREA);
    SUCCEEDS(qh_visits(&control, N, hat, row_sums_of(given), visits));
    SUCCEEDS(qh_add_product(&control, N, N, N, visits, given, g));
    double *image = product_of(N, N, local, g),
           *twice = product_of(N, N, up, product_of(N, N, g, g));
    for (idx i = 0; i < AREA; i++) image[i] += given[i] + twice[i];
    CHECK(relative_error(AREA, image, g) < 1e-13);
}

void test_chains(void) {
    test_resolvent(1, 1);
    test_resolvent(3, 2);
    test_dense_steps();
}
