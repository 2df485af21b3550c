/* Runs every group of checks with each set of kernels, and reports. */
#include <stdio.h>
#include <stdlib.h>

#include "selftest.h"

static int checks, failures;

bool record(bool passed, const char *what, const char *file, int line) {
    checks++;
    if (!passed) failures++, printf("%s:%d: failed: %s\n", file, line, what);
    return passed;
}

void give_up(void) { exit(EXIT_FAILURE); }

static void run(const char *name, void (*group)(void)) {
    int checks_before = checks, failures_before = failures;
    group();
    free_arrays();
    CHECK(qh_live_allocations() == 0);
    printf("  %s: %d checks, %d failed\n", name, checks - checks_before,
           failures - failures_before);
    fflush(stdout);
}

int main(void) {
    for (int level = 0; qh_initialize((void *)plain_dgemm, level) == level; level++) {
        printf("kernels of level %d%s\n", level, level ? "" : " (portable)");
        run("algebra", test_algebra);
        run("bands", test_bands);
        run("chains", test_chains);
        run("threads", test_threads);
        run("failures", test_failures);
    }
    return failures || !checks ? EXIT_FAILURE : EXIT_SUCCESS;
}
