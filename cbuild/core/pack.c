/* To and from the flat form that native/packed.py describes. */
#include <string.h>

#include "matrix.h"

static idx values_in(const LowRank *block) {
    return block->u.width * (length(block->u.rows) + length(block->v.rows));
}

static void pack_node(const qh_matrix *a, idx i, int64_t **table, double **values) {
    const Node *node = &a->nodes[i];
    if (node->leaf) {
        idx area = length(node->span) * length(node->span);
        memcpy(*values, node->leaf, area * sizeof(double));
        *values += area;
        return;
    }
    for (const LowRank *block = node->off; block < node->off + 2; block++) {
        Span rows = block->u.rows, cols = block->v.rows;
        int64_t entry[] = {block->u.width, rows.start, length(rows), cols.start, length(cols)};
        memcpy(*table, entry, sizeof entry);
        *table += 5;
        if (block->u.at) memcpy(*values, block->u.at, values_in(block) * sizeof(double));
        *values += values_in(block);
    }
    for (int s = 0; s < 2; s++) pack_node(a, half(i, s), table, values);
}

void qh_pack(const qh_matrix *a, int64_t *table, double *values) {
    pack_node(a, 0, &table, &values);
}

typedef struct {
    idx size, leaf_size;
    const int64_t *table;
    const double *values;
    qh_matrix **out;
} Reader;

static void unpack_node(Worker *w, Reader *reader, idx i) {
    Node *node = &(*reader->out)->nodes[i];
    if (is_leaf(*reader->out, i)) {
        idx area = length(node->span) * length(node->span);
        memcpy(qh_new_leaf(w, node), reader->values, area * sizeof(double));
        reader->values += area;
        qh_finish_leaf(w, node);
        return;
    }
    for (LowRank *block = node->off; block < node->off + 2; block++, reader->table += 5) {
        const int64_t *entry = reader->table;
        qh_allocate_block(w, block, (Span){entry[1], entry[1] + entry[2]},
                          (Span){entry[3], entry[3] + entry[4]}, entry[0]);
        if (block->u.at) memcpy(block->u.at, reader->values, values_in(block) * sizeof(double));
        reader->values += values_in(block);
    }
    for (int s = 0; s < 2; s++) unpack_node(w, reader, half(i, s));
}

static void unpack(Worker *w, void *argument) {
    Reader *reader = argument;
    qh_create(w, reader->size, reader->leaf_size, reader->out);
    unpack_node(w, reader, 0);
}

qh_status qh_unpack(qh_control *control, int64_t size, int64_t leaf_size, const int64_t *table,
                    const double *values, qh_matrix **out) {
    return qh_run(control, unpack, &(Reader){size, leaf_size, table, values, out}, out);
}
