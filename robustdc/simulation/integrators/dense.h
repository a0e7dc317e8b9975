/* The factors of shift - J as a full matrix, for few states or for many that are closely coupled. */

typedef struct {
    double column[N][N];
    int pivot[N];
} Factors;

static int reserve(Factors *lu) { return lu != 0; }

static void release(Factors *lu) { (void)lu; }

/* Factor shift - J, or its transpose. A pivot stays on the diagonal unless it is small, which keeps the zeros. */
static void factor(Factors *lu, const double *entries, double shift, int transposed) {
    memset(lu->column, 0, sizeof lu->column);
    for (int e = 0; e < ENTRIES && COLUMN[e] < N; e++)
        *(transposed ? &lu->column[ROW[e]][COLUMN[e]] : &lu->column[COLUMN[e]][ROW[e]]) = -entries[e];
    EACH(i) lu->column[i][i] += shift;
    EACH(k) {
        double *own = lu->column[k], largest = 100 * fabs(own[k]);
        int pivot = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(own[i]) > largest) largest = fabs(own[pivot = i]);
        lu->pivot[k] = pivot;
        for (int j = k; j < N && pivot != k; j++) {
            double kept = lu->column[j][k];
            lu->column[j][k] = lu->column[j][pivot];
            lu->column[j][pivot] = kept;
        }
        double inverse = own[k] = 1 / own[k];
        for (int i = k + 1; i < N; i++) own[i] *= inverse;
        for (int j = k + 1; j < N; j++)
            if (lu->column[j][k] != 0) subtract(lu->column[j], own, lu->column[j][k], k + 1, N);
    }
}

static void solve(const Factors *lu, double *x) {
    EACH(k) {
        double value = x[lu->pivot[k]];
        x[lu->pivot[k]] = x[k];
        x[k] = value;
        subtract(x, lu->column[k], value, k + 1, N);
    }
    UNROLLED for (int k = N - 1; k >= 0; k--) subtract(x, lu->column[k], x[k] *= lu->column[k][k], 0, k);
}
