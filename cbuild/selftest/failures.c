/* A call that fails returns its cause and leaves nothing allocated. */
#include "selftest.h"

/* Large enough for a second worker to take part. */
enum { SIZE = 210, LEAF_SIZE = 60 };

static qh_control control = {.workers = 2};
static const double *dense;

typedef qh_status Operation(const qh_matrix *a, qh_matrix **out);

static qh_status compress(const qh_matrix *a, qh_matrix **out) {
    (void)a;
    return qh_from_dense(&control, SIZE, LEAF_SIZE, dense, 1e-6, out);
}

static qh_status square(const qh_matrix *a, qh_matrix **out) {
    return qh_combine(&control, &(qh_term){1, a, a}, 1, 1e-6, 0, out);
}

static qh_status factor(const qh_matrix *a, qh_matrix **out) {
    return qh_factor(&control, a, 1e-6, NULL, out);
}

static void fail_each_allocation(Operation *operation, const qh_matrix *a) {
    int64_t live = qh_live_allocations(), count = 0;
    qh_matrix *out;
    for (;;) {
        qh_fail_allocation(++count);
        qh_status status = operation(a, &out);
        qh_fail_allocation(0);
        if (status == QH_OK) break;
        if (!CHECK(status == QH_NO_MEMORY && !out && qh_live_allocations() == live)) give_up();
    }
    CHECK(count > 3);
    qh_destroy(&out);
}

void test_failures(void) {
    dense = smooth_matrix(SIZE, 2);
    qh_matrix *a = compressed(SIZE, LEAF_SIZE, dense), *out;
    fail_each_allocation(compress, a);
    fail_each_allocation(square, a);
    fail_each_allocation(factor, a);
    CHECK(qh_combine(&control, &(qh_term){1e307, a, a}, 1, EPS, 0, &out) == QH_NOT_FINITE && !out);
    qh_destroy(&a);

    a = compressed(SIZE, LEAF_SIZE, zeros(SIZE * SIZE));
    CHECK(factor(a, &out) == QH_SINGULAR && !out);
    qh_destroy(&a);
}
