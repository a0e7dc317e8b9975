/* The factors of shift - J as a full matrix, for few states or for many that are closely coupled.

   The first LOOSE states, in fours, have few neighbours, and are eliminated on the diagonal. The NEIGHBOURS of state k are the rows
   below it, from FIRST[2 k], and the columns to its right, from FIRST[2 k + 1]. What is left, the CORE, is inverted by
   Gauss and Jordan's method with pivoting, so that each of a step's many solves is one product. */

#define CORE (N - LOOSE)
#define LARGEST_MULTIPLIER 1e7
#define IN_CORE(i) UNROLLED for (int i = LOOSE; i < N; i++)
#define BESIDE(i, list) for (int at = FIRST[list], i; i = NEIGHBOURS[at], at < FIRST[(list) + 1]; at++)

typedef struct {
    _Alignas(32) double column[N][ROOM];
    int row[N], transposed; /* where each row of the core was before the pivoting */
} Factors;

static int reserve(Factors *lu) { return lu != 0; }

static void release(Factors *lu) { (void)lu; }

static void swap_rows(Factors *lu, int one, int other) {
    int row = lu->row[one];
    lu->row[one] = lu->row[other], lu->row[other] = row;
    for (int j = LOOSE; j < N; j++) {
        double kept = lu->column[j][one];
        lu->column[j][one] = lu->column[j][other], lu->column[j][other] = kept;
    }
}

/* A pivot stays on the diagonal unless it is small. */
static void invert_core(Factors *lu) {
    IN_CORE(i) lu->row[i] = i;
    for (int k = LOOSE; k < N; k++) {
        double *own = lu->column[k], largest = 100 * fabs(own[k]);
        int pivot = k;
        for (int i = k + 1; i < N; i++)
            if (fabs(own[i]) > largest) largest = fabs(own[pivot = i]);
        if (pivot != k) swap_rows(lu, k, pivot);
        double inverse = 1 / own[k];
        Lanes held[ROOM / 4];
        BY_LANES(i, LOOSE, N) held[i / 4] = LANES(own + i);
        IN_CORE(j) {
            double *other = lu->column[j], multiple = other[k] * inverse;
            if (j == k || multiple == 0) continue;
            BY_LANES(i, LOOSE, N) LANES(other + i) -= multiple * held[i / 4];
            other[k] = multiple;
        }
        BY_LANES(i, LOOSE, N) LANES(own + i) = -inverse * held[i / 4];
        own[k] = inverse;
    }
}

/* Factor shift - J, or its transpose. Say whether that was stable, as it is for any shift that is large enough. */
static int factor(Factors *lu, const double *entries, double shift, int transposed) {
    memset(lu->column, 0, sizeof lu->column);
    for (int e = 0; e < ENTRIES && COLUMN[e] < N; e++)
        *(transposed ? &lu->column[ROW[e]][COLUMN[e]] : &lu->column[COLUMN[e]][ROW[e]]) = -entries[e];
    EACH(i) lu->column[i][i] += shift;
    lu->transposed = transposed;
    for (int k = 0; k < LOOSE; k++) {
        double *own = lu->column[k], inverse = own[k] = 1 / own[k];
        BESIDE(i, 2 * k + transposed) if (fabs(own[i] *= inverse) > LARGEST_MULTIPLIER) return 0;
        BESIDE(j, 2 * k + !transposed) {
            double *other = lu->column[j], multiple = other[k];
            BESIDE(i, 2 * k + transposed) other[i] -= multiple * own[i];
        }
    }
    invert_core(lu);
    return 1;
}

static void solve(const Factors *lu, double *x) {
    _Alignas(32) double core[ROOM];
    for (int k = 0; k < LOOSE; k++) {
        double value = x[k];
        BESIDE(i, 2 * k + lu->transposed) x[i] -= value * lu->column[k][i];
    }
    BY_LANES(i, LOOSE, N) LANES(core + i) = (Lanes){0};
    IN_CORE(j) {
        double value = x[lu->row[j]];
        BY_LANES(i, LOOSE, N) LANES(core + i) += value * LANES(lu->column[j] + i);
    }
    memcpy(x + LOOSE, core + LOOSE, CORE * sizeof(double));
    for (int k = LOOSE - 1; k >= 0; k--) {
        double sum = x[k];
        BESIDE(j, 2 * k + !lu->transposed) sum -= lu->column[j][k] * x[j];
        x[k] = sum * lu->column[k][k];
    }
}
