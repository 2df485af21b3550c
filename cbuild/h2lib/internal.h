/* What the files of the adapter share. */
#ifndef QH_INTERNAL_H
#define QH_INTERNAL_H

#include <harith2.h>

#include "adapter.h"

/* H2Lib numbers the sons of a block column by column. */
enum { FIRST_HALF, LOWER_LEFT, UPPER_RIGHT, SECOND_HALF };

static inline double *qh_column(pcamatrix a, uint j) { return a->a + (size_t)j * a->ld; }

/* guard.c: every call into H2Lib happens within qh_run, which qh_fail leaves at once. */
qh_status qh_run(void (*job)(void *), void *arguments);
_Noreturn void qh_fail(qh_status status);
void qh_start_clock(void);
void qh_stop_clock(void);

/* memory.c: the fate of what the current job has allocated. */
void qh_keep_allocations(void);
void qh_drop_allocations(void);
int64_t qh_count_allocations(void);

/* structure.c */
phmatrix qh_zeros(pccluster span);

/* checks.c: these return only if all is finite. */
void qh_require_finite_dense(pcamatrix a);
void qh_require_finite(pchmatrix a);

#endif
