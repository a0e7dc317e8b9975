/* The factors of shift - J without their zeros, found column by column as in J. R. Gilbert and T. Peierls, SIAM Journal
   on Scientific and Statistical Computing 9 (1988) 862. A row's place is its position after the pivoting. */

#include <stdlib.h>

#define WORDS (N / 64 + 1)

typedef struct {
    double value;
    int index;
} Entry;

/* Column k has its part of U, by place, from first[k], and its part of L, by row, from lower[k] to first[k + 1]. */
typedef struct {
    Entry *entries;
    int first[N + 1], lower[N], row[N], transposed;
    double inverse[N];
} Factors;

static int reserve(Factors *lu) { return (lu->entries = malloc(sizeof(Entry) * N * N)) != 0; }

static void release(Factors *lu) { free(lu->entries); }

static inline void mark(unsigned long long *marks, int place) { marks[place / 64] |= 1ULL << place % 64; }

/* Factor shift - J, or its transpose. A pivot stays on the diagonal unless it is small, which keeps the zeros. */
static int factor(Factors *lu, const double *entries, double shift, int transposed) {
    unsigned long long marks[WORDS] = {0};
    double x[N] = {0};
    int place[N], rest[N], used = 0, next = 0;
    EACH(i) place[i] = lu->row[i] = i;
    lu->transposed = transposed;
    EACH(j) {
        int count = 0, pivot = lu->row[j];
        lu->first[j] = used;
        x[j] = shift, mark(marks, place[j]);
        for (; next < ENTRIES && COLUMN[next] == j; next++) x[ROW[next]] -= entries[next], mark(marks, place[ROW[next]]);
        for (int word = 0; word < WORDS; word++)
            while (marks[word]) { /* a column of L marks only later places */
                int k = 64 * word + __builtin_ctzll(marks[word]), row = lu->row[k];
                marks[word] &= marks[word] - 1;
                if (k >= j) {
                    rest[count++] = row;
                    continue;
                }
                double value = x[row];
                lu->entries[used++] = (Entry){value, k}, x[row] = 0;
                for (const Entry *e = lu->entries + lu->lower[k]; e < lu->entries + lu->first[k + 1]; e++)
                    x[e->index] -= value * e->value, mark(marks, place[e->index]);
            }
        double largest = 1e4 * fabs(x[pivot]);
        for (int c = 0; c < count; c++)
            if (fabs(x[rest[c]]) > largest) largest = fabs(x[pivot = rest[c]]);
        lu->row[place[pivot]] = lu->row[j], place[lu->row[j]] = place[pivot];
        lu->row[j] = pivot, place[pivot] = j;
        lu->inverse[j] = 1 / x[pivot], lu->lower[j] = used;
        for (int c = 0; c < count; x[rest[c++]] = 0)
            if (rest[c] != pivot) lu->entries[used++] = (Entry){x[rest[c]] * lu->inverse[j], rest[c]};
    }
    lu->first[N] = used;
    return 1;
}

static void solve(const Factors *lu, double *x) {
    const Entry *entries = lu->entries;
    double y[N];
    if (lu->transposed) {
        EACH(k) {
            double sum = x[k];
            for (int e = lu->first[k]; e < lu->lower[k]; e++) sum -= entries[e].value * y[entries[e].index];
            y[k] = sum * lu->inverse[k];
        }
        for (int k = N - 1; k >= 0; k--) {
            double sum = y[k];
            for (int e = lu->lower[k]; e < lu->first[k + 1]; e++) sum -= entries[e].value * x[entries[e].index];
            x[lu->row[k]] = sum;
        }
        return;
    }
    EACH(k) {
        double value = y[k] = x[lu->row[k]];
        for (int e = lu->lower[k]; e < lu->first[k + 1]; e++) x[entries[e].index] -= value * entries[e].value;
    }
    for (int k = N - 1; k >= 0; k--) {
        double value = x[k] = y[k] * lu->inverse[k];
        for (int e = lu->first[k]; e < lu->lower[k]; e++) y[entries[e].index] -= value * entries[e].value;
    }
}
