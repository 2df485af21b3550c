/* Copy matrices, factor by factor, from and to the packed form, which is stored row by row. */
#include "internal.h"

enum { RANK, ROW_START, ROW_COUNT, COL_START, COL_COUNT, TABLE_WIDTH };

typedef struct {
    pccluster partition;
    const int64_t *table;
    const double *values;
    phmatrix *result;
} reader;

static void read_rows(reader *in, pamatrix a, int64_t start, int64_t count)
{
    clear_amatrix(a);
    for (int64_t i = start; i < start + count; i++)
        for (uint j = 0; j < a->cols; j++)
            qh_column(a, j)[i] = *in->values++;
}

static void read_block(reader *in, prkmatrix block, int64_t row, int64_t col)
{
    const int64_t *entry = in->table;
    in->table += TABLE_WIDTH;
    setrank_rkmatrix(block, (uint)entry[RANK]);
    read_rows(in, &block->A, entry[ROW_START] - row, entry[ROW_COUNT]);
    read_rows(in, &block->B, entry[COL_START] - col, entry[COL_COUNT]);
}

static void read_matrix(reader *in, phmatrix a, int64_t start)
{
    if (a->f) {
        read_rows(in, a->f, 0, a->f->rows);
        return;
    }
    int64_t middle = start + a->rc->son[0]->size;
    read_block(in, a->son[UPPER_RIGHT]->r, start, middle);
    read_block(in, a->son[LOWER_LEFT]->r, middle, start);
    read_matrix(in, a->son[FIRST_HALF], start);
    read_matrix(in, a->son[SECOND_HALF], middle);
}

static void unpack(void *arguments)
{
    reader *in = arguments;
    phmatrix a = qh_zeros(in->partition);
    read_matrix(in, a, 0);
    qh_require_finite(a);
    *in->result = a;
}

qh_status qh_unpack(const qh_partition *partition, const int64_t *table, const double *values,
                    qh_matrix **result)
{
    return qh_run(unpack, &(reader){partition, table, values, result});
}

typedef struct {
    int64_t *table;
    double *values;
} writer;

static void write_rows(writer *out, pcamatrix a)
{
    for (uint i = 0; i < a->rows; i++)
        for (uint j = 0; j < a->cols; j++)
            *out->values++ = qh_column(a, j)[i];
}

static void write_block(writer *out, pcrkmatrix block, int64_t row, int64_t col)
{
    int64_t *entry = out->table;
    out->table += TABLE_WIDTH;
    entry[RANK] = block->k;
    entry[ROW_START] = row;
    entry[ROW_COUNT] = block->k ? block->A.rows : 0;
    entry[COL_START] = col;
    entry[COL_COUNT] = block->k ? block->B.rows : 0;
    write_rows(out, &block->A);
    write_rows(out, &block->B);
}

static void write_matrix(writer *out, pchmatrix a, int64_t start)
{
    if (a->f) {
        write_rows(out, a->f);
        return;
    }
    int64_t middle = start + a->rc->son[0]->size;
    write_block(out, a->son[UPPER_RIGHT]->r, start, middle);
    write_block(out, a->son[LOWER_LEFT]->r, middle, start);
    write_matrix(out, a->son[FIRST_HALF], start);
    write_matrix(out, a->son[SECOND_HALF], middle);
}

void qh_pack(const qh_matrix *a, int64_t *table, double *values)
{
    write_matrix(&(writer){table, values}, a, 0);
}
