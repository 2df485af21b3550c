/* The halving cluster tree, and the life of matrices on it. */
#include "internal.h"

/* Rows are never permuted and have no geometry, so clusters need no indices and no boxes. */
static pcluster halve(uint size, uint leaf_size)
{
    pcluster span = new_cluster(size, NULL, size > leaf_size ? 2 : 0, 0);
    if (span->sons) {
        span->son[0] = halve(size / 2, leaf_size);
        span->son[1] = halve(size - size / 2, leaf_size);
    }
    update_cluster(span);
    return span;
}

phmatrix qh_zeros(pccluster span)
{
    if (!span->sons) {
        phmatrix leaf = new_full_hmatrix(span, span);
        clear_amatrix(leaf->f);
        return leaf;
    }
    pccluster first = span->son[0], second = span->son[1];
    phmatrix a = new_super_hmatrix(span, span, 2, 2);
    ref_hmatrix(a->son + FIRST_HALF, qh_zeros(first));
    ref_hmatrix(a->son + LOWER_LEFT, new_rk_hmatrix(second, first, 0));
    ref_hmatrix(a->son + UPPER_RIGHT, new_rk_hmatrix(first, second, 0));
    ref_hmatrix(a->son + SECOND_HALF, qh_zeros(second));
    update_hmatrix(a);
    return a;
}

typedef struct {
    uint size, leaf_size;
    pcluster *result;
} partition_job;

static void create_partition(void *arguments)
{
    partition_job *job = arguments;
    *job->result = halve(job->size, job->leaf_size);
}

qh_status qh_partition_create(unsigned size, unsigned leaf_size, qh_partition **result)
{
    return qh_run(create_partition, &(partition_job){size, leaf_size, result});
}

static void destroy_partition(void *partition) { del_cluster(partition); }

qh_status qh_partition_destroy(qh_partition *partition)
{
    return qh_run(destroy_partition, partition);
}

static void destroy_matrix(void *a)
{
    qh_start_clock();
    del_hmatrix(a);
    qh_stop_clock();
}

qh_status qh_matrix_destroy(qh_matrix *a) { return qh_run(destroy_matrix, a); }
