/* Banded elimination against a closed form, and against its own residual. */
#include <complex.h>
#include <math.h>

#include "selftest.h"

static qh_control control = {.workers = 1};

/* Births at rate 1 and deaths at rate 3: the probabilities fall far below the least double. */
static void test_null_vector(void) {
    enum { SIZE = 2000 };
    double *band = zeros(3 * SIZE), *fraction = zeros(SIZE), worst = 0;
    int64_t positive, exponent[SIZE];
    for (idx i = 1; i < SIZE; i++) band[3 * i] = 3, band[3 * i - 1] = 1;
    SUCCEEDS(qh_band_eliminate(&control, SIZE, 1, 1, band, zeros(SIZE), &positive));
    CHECK(positive == SIZE - 1);
    qh_band_null_vector(SIZE, 1, 1, band, fraction, exponent);
    for (idx i = 1; i < SIZE; i++) {
        double ratio = ldexp(fraction[i - 1] / fraction[i], (int)(exponent[i - 1] - exponent[i]));
        worst = larger(worst, fabs(ratio - 3));
    }
    CHECK(worst < 1e-14);
}

enum { ROWS = 40, LOWER = 2, UPPER = 1, WIDTH = LOWER + UPPER + 1, SHIFTS = 8 };

static double complex number(const double *array, idx entry, idx shift) {
    return array[2 * SHIFTS * entry + shift] + I * array[2 * SHIFTS * entry + SHIFTS + shift];
}

static void test_shifts(void) {
    qh_shifts shape = {ROWS, LOWER, UPPER, SHIFTS};
    idx count = 2 * SHIFTS * ROWS;
    double *band = zeros(count * WIDTH), *rates = uniform(ROWS * WIDTH);
    for (idx entry = 0; entry < ROWS * WIDTH; entry++) {
        idx row = entry / WIDTH, col = row + entry % WIDTH - LOWER;
        if (col < 0 || col >= ROWS || col == row) rates[entry] = 0;
        for (idx s = 0; s < SHIFTS; s++) band[2 * SHIFTS * entry + s] = rates[entry];
    }
    double *slack = uniform(count), *right = uniform(count), *x = copy_of(count, right);
    SUCCEEDS(qh_shifted_eliminate(&control, shape, band, copy_of(count, slack)));
    SUCCEEDS(qh_shifted_solve(&control, shape, band, x));

    double *image = zeros(count);
    for (idx i = 0; i < ROWS; i++)
        for (idx s = 0; s < SHIFTS; s++) {
            double complex sum = number(slack, i, s) * number(x, i, s);
            for (idx j = max_idx(0, i - LOWER); j <= min_idx(ROWS - 1, i + UPPER); j++)
                sum += rates[i * WIDTH + j - i + LOWER] * (number(x, i, s) - number(x, j, s));
            image[2 * SHIFTS * i + s] = creal(sum);
            image[2 * SHIFTS * i + SHIFTS + s] = cimag(sum);
        }
    CHECK(relative_error(count, image, right) < 1e-13);
}

void test_bands(void) {
    test_null_vector();
    test_shifts();
}
