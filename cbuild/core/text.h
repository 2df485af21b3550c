/* The one thing that the file readers ask of C. cffi reads this file, as it does qh.h. */
#ifndef QH_TEXT_H
#define QH_TEXT_H
#include <stdint.h>

/* The lines that are not blank, if each is so many whole numbers, then so many decimal values, and
 * nothing else; otherwise -1. Every line ends in LF or CR LF. */
int64_t qh_count_plain_lines(const char *text, int64_t length, int indices, int values);

#endif
