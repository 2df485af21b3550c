/* Whether lines of numbers are so plain that any library will read them as they are written.
 *
 * Each helper returns the place after what it has passed, or NULL. The line break that ends the
 * text stops every one of them, so none needs a bound. */
#include "text.h"

#include <stdbool.h>
#include <stddef.h>

static bool is_digit(char c) { return (unsigned char)(c - '0') < 10; }

static const char *after_digits(const char *p) {
    while (is_digit(*p)) p++;
    return p;
}

static const char *after_blanks(const char *p) {
    while (*p == ' ' || *p == '\t') p++;
    return p;
}

static const char *after_index(const char *p) { return is_digit(*p) ? after_digits(p) : NULL; }

static const char *after_value(const char *p) {
    p += *p == '-';
    if (!is_digit(p[*p == '.'])) return NULL;
    p = after_digits(p);
    if (*p == '.') p = after_digits(p + 1);
    if (*p != 'e' && *p != 'E') return p;
    return after_index(p + 1 + (p[1] == '-' || p[1] == '+'));
}

static const char *after_entry(const char *p, int indices, int values) {
    for (int field = 0; field < indices + values; field++) {
        if (field && p[-1] != ' ' && p[-1] != '\t') return NULL;
        if (!(p = field < indices ? after_index(p) : after_value(p))) return NULL;
        p = after_blanks(p);
    }
    return p;
}

int64_t qh_count_plain_lines(const char *text, int64_t length, int indices, int values) {
    if (!length || text[length - 1] != '\n') return -1;
    int64_t count = 0;
    for (const char *p = text; p < text + length; p++) {
        p = after_blanks(p);
        if (*p != '\r' && *p != '\n') {
            if (!(p = after_entry(p, indices, values))) return -1;
            count++;
        }
        p += *p == '\r';
        if (*p != '\n') return -1;
    }
    return count;
}
