/* The truncation of sums whose rows differ in size by many decades.
 *
 * A phase in which a chain lingers gives a row of huge entries, whose rounding errors would drown
 * the others. So the largest rows are kept as they are, and the rest are scaled down to one size.
 */
#ifndef QH_UNEVEN_H
#define QH_UNEVEN_H
#include "panel.h"

enum { MOST_KEPT_ROWS = 24 };

typedef struct {
    Panel scales; /* by which the rows are divided; empty if they all stay as they are */
    idx count, kept[MOST_KEPT_ROWS];
} Unevenness;

/* Of pieces that are contiguous and of whole lanes, for an absolute threshold. */
Unevenness qh_find_unevenness(Worker *w, Pieces list, double threshold);

/* The kept rows of the sum, as columns. Call it before qh_even_out. */
Panel qh_kept_rows(Worker *w, Pieces list, const Unevenness *rows);

/* Scale the rows of a left factor in place, and clear the kept ones. */
void qh_even_out(Panel u, const Unevenness *rows);

/* Undo that on a truncated block. */
void qh_restore_rows(Worker *w, LowRank *block, const Unevenness *rows, Panel kept);

#endif
