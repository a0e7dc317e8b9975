/* A stiff integrator and its adjoint, compiled together with one model by compiled.py.

   The method is Rodas5P: G. Steinebach, BIT Numerical Mathematics 63 (2023) 27. States are deviations from the steady
   state in units of their scale. A segment is a row [duration, d at its start, d at its end, flags], as in base.py.

   model.h gives N states in the ORDER in which they are held here, M disturbances, P parameters, SIGNALS, the WIDTH of
   a row, the ENTRIES of the Jacobian by (z, d) with their ROW and COLUMN, whether its factors are SPARSE, whether a
   step is CHEAP, the TAPED_PARTS of such a step, whether to UNROLL the loops over the states, the number of MARKS and
   of PHASES, and the POINTERS, INDICES and WORK that the model's functions need. The entries come from PARTIALS and
   LINKS in a table of PLACES, as in patterns.py. Nothing here is static and writable, so threads may share it. */

#include <string.h>

#include "inline.h"
#include "model.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#define STAGES 8
#define TAPE_WIDTH (2 + M + N) /* segment, length (below zero for a jump), then d and the state half-way */
#define TOP_WIDTH (4 + N)      /* a signal, its sign, its highest signed value, then the time and the state there */
#define JOINED (TAPED_PARTS / 3) /* the parts beyond three serve only to locate a clip */
#define RUNAWAY 1e25
#define SLIVER 1e-6 /* of a timer's phase: how close to a whole number the steps on either side end */
#define SAMPLED (WIDTH > 1 + 2 * M)
#if UNROLL
#define UNROLLED _Pragma("GCC unroll 8")
#else
#define UNROLLED
#endif
#define EACH(i) UNROLLED for (int i = 0; i < N; i++)
/* Vectors are taken four numbers at a time, and end in zeros to make that possible. */
#define PADDED(count) (((count) + 3) / 4 * 4)
#define ROOM PADDED(N)
#define BY_LANES(i, from, to) _Pragma("GCC unroll 8") for (int i = from; i < to; i += 4)
#define LANES(address) (*(Lanes *)(address))

typedef double Lanes __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long Index;
typedef int Generated(const double **, double **, Index *, double *, int);
Generated flow, landmarks, phases, slopes, jump, signals, pulled, pulled_jump;

static const double GAMMA = 0.21193756319429014;
static const double NODE[STAGES] = {0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
                                    1, 1, 1};
static const double DRIFT[STAGES] = {0.21193756319429014, -0.42387512638858027, -0.3384627126235924,
                                     1.8046452872882734, 2.325825639765069};
#define SIXTH -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946
static const double A[STAGES][STAGES] = {
    {0},
    {3},
    {2.849394379747939, 0.45842242204463923},
    {-6.954028509809101, 2.489845061869568, -10.358996098473584},
    {2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641},
    {SIXTH},
    {SIXTH, 1},
    {SIXTH, 1, 1}};
static const double C[STAGES][STAGES] = {
    {0},
    {-14.155112264123755},
    {-17.97296035885952, -2.859693295451294},
    {147.12150275711716, -1.41221402718213, 71.68940251302358},
    {165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306},
    {24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471},
    {30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662},
    {37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627}};
static const double DENSE[3][STAGES] = {
    {25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493},
    {-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372},
    {11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722}};

/* Dormand and Prince's pair, for the short stretches between the samples of a fast controller. */
static const double EXPLICIT_NODE[7] = {0, 0.2, 0.3, 0.8, 8. / 9, 1, 1};
static const double EXPLICIT[7][6] = {{0},
                                      {0.2},
                                      {3. / 40, 9. / 40},
                                      {44. / 45, -56. / 15, 32. / 9},
                                      {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
                                      {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
                                      {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double EXPLICIT_ERROR[7] = {71. / 57600,      0,         -71. / 16695, 71. / 1920,
                                         -17253. / 339200, 22. / 525, -1. / 40};

/* (exp(z) - 1) / z is close to the sum of PHI[k] / (1 - POLE z)^(k + 1): of order five, and L-stable. */
static const double POLE = 0.278053841136452;
static const double PHI[5] = {0.278053841136452, -0.2539944435619, 2.2583089107, -1.66506274078, 0.3826944325055};

static const double NOTHING[ROOM];

typedef struct {
    double steady[N], scale[N], shrink[N]; /* the last is the inverse of the scale */
    const double *p;
} Frame;

typedef struct {
    double from[ROOM], to[ROOM], bend[3][ROOM], unit[N];
    double marks[2][MARKS + 1]; /* the landmarks at either end */
    double looks[2 * MARKS + 1]; /* shares of the step at and between those that it passes */
    int looked;
} Step;

static void unpack(const double *packed, Frame *frame) {
    EACH(i) frame->steady[i] = packed[ORDER[i]], frame->scale[i] = packed[N + ORDER[i]];
    EACH(i) frame->shrink[i] = 1 / frame->scale[i];
    frame->p = packed + 2 * N;
}

static void report(const Frame *frame, const double *x, double *z) {
    EACH(i) z[ORDER[i]] = frame->steady[i] + frame->scale[i] * x[i];
}

static void call(Generated *function, const double *z, const double *d, const double *p, double *result) {
    const double *arguments[POINTERS];
    double *results[POINTERS], numbers[WORK + 1];
    Index indices[INDICES + 1];
    arguments[0] = z, arguments[1] = d, arguments[2] = p, results[0] = result;
    function(arguments, results, indices, numbers, 0);
}

static void scaled(Generated *function, const Frame *frame, const double *x, const double *d, double *result) {
    double z[N];
    EACH(i) z[i] = frame->steady[i] + frame->scale[i] * x[i];
    call(function, z, d, frame->p, result);
}

static void rate(const Frame *frame, const double *x, const double *d, double *result) {
    scaled(flow, frame, x, d, result);
    EACH(i) result[i] *= frame->shrink[i];
}

static void jacobian(const Frame *frame, const double *x, const double *d, double *entries) {
    double table[LINKS ? PLACES : 1], *partials = LINKS ? table : entries;
    scaled(slopes, frame, x, d, partials);
    /* At the root of zero, short steps do without a slope. In a branch that is not taken, it counts for nothing. */
    for (int e = 0; e < PARTIALS; e++) partials[e] = isfinite(partials[e]) ? partials[e] : 0;
    for (int e = PARTIALS; e < PLACES; e++) table[e] = 0;
    for (int k = 0; k < 3 * LINKS; k += 3) table[LINK[k]] += table[LINK[k + 1]] * table[LINK[k + 2]];
    for (int e = 0; e < ENTRIES; e++)
        entries[e] = partials[PLACE[e]] * (frame->shrink[ROW[e]] * (COLUMN[e] < N ? frame->scale[COLUMN[e]] : 1));
}

/* Set `target` to `base` plus `scale` times a weighted sum of the first `count` stages. */
static inline void combine(double *target, const double *base, double scale, const double *weights, double k[][ROOM],
                           int count) {
    BY_LANES(i, 0, N) LANES(target + i) = LANES(base + i);
    for (int j = 0; j < count; j++) {
        double weight = scale * weights[j];
        BY_LANES(i, 0, N) LANES(target + i) += weight * LANES(k[j] + i);
    }
}

#if SPARSE
#include "sparse.h"
#else
#include "dense.h"
#endif

/* The root mean square of an error, against each state's unit plus its own size. */
static double norm(const Step *step, const double *error) {
    double sum = 0;
    EACH(i) {
        double share = error[i] / (step->unit[i] + fabs(step->to[i]));
        sum += share * share;
    }
    return sqrt(sum / N);
}

static void widen(Step *step) {
    EACH(i) if (fabs(step->from[i]) > step->unit[i]) step->unit[i] = fmin(1, fabs(step->from[i]));
}

/* Take a step of length h from step->from, while d moves at the given speed. Return its estimated error. */
static double attempt(const Frame *frame, Step *step, Factors *lu, const double *entries, const double *d,
                      const double *speed, double h) {
    double k[STAGES][ROOM], drift[ROOM] = {0}, slope[ROOM] = {0}, now[M + 1];
    if (!factor(lu, entries, 1 / (h * GAMMA), 0)) return INFINITY;
    for (int e = ENTRIES - 1; e >= 0 && COLUMN[e] >= N; e--) drift[ROW[e]] += entries[e] * speed[COLUMN[e] - N];
    for (int s = 0; s < STAGES; s++) {
        combine(step->to, step->from, 1, A[s], k, s);
        for (int c = 0; c < M; c++) now[c] = d[c] + NODE[s] * h * speed[c];
        rate(frame, step->to, now, slope);
        combine(k[s], NOTHING, 1 / h, C[s], k, s);
        BY_LANES(i, 0, N) LANES(k[s] + i) += h * DRIFT[s] * LANES(drift + i) + LANES(slope + i);
        solve(lu, k[s]);
    }
    BY_LANES(i, 0, N) LANES(step->to + i) += LANES(k[STAGES - 1] + i);
    for (int r = 0; r < 3; r++) combine(step->bend[r], NOTHING, 1, DENSE[r], k, STAGES);
    return norm(step, k[STAGES - 1]);
}

/* Cross a stretch that is short against the quickest mode by equal explicit steps. Say whether all were accurate. */
static int cross(const Frame *frame, Step *step, const double *d, const double *speed, double total, int count,
               double tolerance) {
    double k[7][ROOM] = {{0}}, x[ROOM], error[ROOM], now[M + 1], h = total / count;
    memcpy(x, step->from, sizeof x);
    for (int done = 0; done < count; done++) {
        if (done) memcpy(k[0], k[6], sizeof x);
        for (int s = done > 0; s < 7; s++) {
            combine(step->to, x, h, EXPLICIT[s], k, s);
            for (int c = 0; c < M; c++) now[c] = d[c] + (done + EXPLICIT_NODE[s]) * h * speed[c];
            rate(frame, step->to, now, k[s]);
        }
        combine(error, NOTHING, h, EXPLICIT_ERROR, k, 7);
        if (!(norm(step, error) <= tolerance)) return 0;
        memcpy(x, step->to, sizeof x);
    }
    return 1;
}

static void interpolate(const Step *step, double share, double *x) {
    EACH(i) {
        double bend = step->bend[0][i] + share * (step->bend[1][i] + share * step->bend[2][i]);
        x[i] = (1 - share) * step->from[i] + share * (step->to[i] + (1 - share) * bend);
    }
}

/* Say whether a landmark changes its sign within a step, or leaves or reaches zero. */
static int passed(const Step *step, int m) {
    return step->marks[0][m] * step->marks[1][m] <= 0 && step->marks[0][m] != step->marks[1][m];
}

/* Read the landmarks at the end of a step that lasts `length`. Say whether any has changed its sign. */
static int passes_landmark(const Frame *frame, Step *step, const double *d, const double *speed, double length) {
    double now[M + 1];
    int passes = 0;
    for (int c = 0; c < M; c++) now[c] = d[c] + length * speed[c];
    if (MARKS) scaled(landmarks, frame, step->to, now, step->marks[1]);
    for (int m = 0; m < MARKS; m++) passes |= passed(step, m);
    return passes;
}

/* Return the share of a step at which a landmark passes zero, by false position. */
static double crossing(const Frame *frame, const Step *step, const double *d, const double *speed, double length,
                       int m) {
    double ends[2] = {0, 1}, values[2] = {step->marks[0][m], step->marks[1][m]}, share = 0;
    double x[N], now[M + 1], marks[MARKS + 1], enough = 1e-5 * fabs(values[1] - values[0]);
    for (int tries = 0, last = -1; tries < 8; tries++) {
        share = ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1]);
        interpolate(step, share, x);
        for (int c = 0; c < M; c++) now[c] = d[c] + share * length * speed[c];
        scaled(landmarks, frame, x, now, marks);
        if (!(fabs(marks[m]) > enough)) break;
        int side = marks[m] * values[0] < 0;
        if (side == last) values[!side] /= 2; /* Illinois */
        ends[side] = share, values[side] = marks[m], last = side;
    }
    return share;
}

/* Return the error that the flow at one share of a step shows, beside the slope of the step's own curve. */
static double defect(const Frame *frame, const Step *step, const Factors *lu, const double *d, const double *speed,
                     double length, double share) {
    double x[N], before[N], after[N], now[M + 1], error[ROOM] = {0};
    interpolate(step, share, x), interpolate(step, share - 1e-3, before), interpolate(step, share + 1e-3, after);
    for (int c = 0; c < M; c++) now[c] = d[c] + share * length * speed[c];
    rate(frame, x, now, error);
    EACH(i) error[i] -= (after[i] - before[i]) / (2e-3 * length);
    solve(lu, error);
    return norm(step, error);
}

/* A window that lies between the stages of a step shows in no estimate of its error. It holds a landmark, or lies
   between two. Note those places as the step's looks. */
static void locate(const Frame *frame, Step *step, const double *d, const double *speed, double length) {
    double shares[MARKS + 1];
    int count = step->looked = 0;
    if (!passes_landmark(frame, step, d, speed, length)) return;
    for (int m = 0; m < MARKS; m++) {
        if (!passed(step, m)) continue;
        double share = crossing(frame, step, d, speed, length, m);
        int at = count++;
        for (; at > 0 && shares[at - 1] > share; at--) shares[at] = shares[at - 1];
        shares[at] = share;
    }
    for (int k = 0; k < 2 * count - 1; k++) step->looks[step->looked++] = (shares[k / 2] + shares[(k + 1) / 2]) / 2;
}

/* Return the share of the step at which a window in the flow was passed over, or zero. */
static double overlooked(const Frame *frame, const Step *step, const Factors *lu, const double *d, const double *speed,
                         double length, double tolerance) {
    for (int k = 0; k < step->looked; k++) {
        double share = step->looks[k];
        if (defect(frame, step, lu, d, speed, length, share) > 100 * tolerance) return fmin(fmax(share, 0.05), 0.95);
    }
    return 0;
}

/* A timer that repeats leaves its landmarks as they were, so a step must not pass a whole number of its phase. Return
   the share of a step that ends just before the first, or just after it if the step begins there; or else one. */
static double within_period(const Frame *frame, const Step *step, const double *d) {
    double from[PHASES + 1], to[PHASES + 1], share = 1;
    if (PHASES) scaled(phases, frame, step->from, d, from), scaled(phases, frame, step->to, d, to);
    for (int k = 0; k < PHASES; k++) {
        double moved = fabs(to[k] - from[k]), gap = fabs(floor(from[k]) + (to[k] > from[k]) - from[k]);
        double aim = gap > 2 * SLIVER ? gap - SLIVER : gap + SLIVER;
        if (moved > gap && moved > 4 * SLIVER) share = fmin(share, aim / moved);
    }
    return share;
}

/* Say whether the next segment follows with no corner and no sampled block, and is `flat` if that is asked. */
static int follows(const double *row, const double *next, int flat) {
    for (int c = 1; c <= M; c++) {
        double speed = (next[M + c] - next[c]) / next[0], bend = speed - (row[M + c] - row[c]) / row[0];
        if (next[c] != row[M + c] || !(fabs(bend) <= 1e-10 * fabs(speed)) || (flat && speed != 0)) return 0;
    }
    for (int c = 1 + 2 * M; c < WIDTH; c++)
        if (next[c]) return 0;
    return 1;
}

/* Write a row of the tape, with d at `time` into its stretch. Return where its state goes, or `spare` if it is full. */
static double *note(double *tape, Index room, Index row, Index segment, double length, const double *d,
                    const double *speed, double time, double *spare) {
    if (row >= room) return spare;
    tape += row * TAPE_WIDTH;
    tape[0] = segment, tape[1] = length;
    for (int c = 0; c < M; c++) tape[2 + c] = d[c] + time * speed[c];
    return tape + 2 + M;
}

static void read_inside(const Frame *frame, const Step *step, const double *d, const double *speed, double length,
                        double share, double *z, double *values) {
    double x[N], now[M + 1];
    interpolate(step, share, x);
    report(frame, x, z);
    for (int c = 0; c < M; c++) now[c] = d[c] + share * length * speed[c];
    call(signals, z, now, frame->p, values);
}

/* Raise each of the tops to the highest that its signal gets inside a step, which begins at `time`. */
static void watch(const Frame *frame, const Step *step, const double *d, const double *speed, double length,
                  double time, double *tops, Index count) {
    double values[6][SIGNALS], z[6][N]; /* five even instants, and one between them */
    for (int k = 0; k < 5; k++) read_inside(frame, step, d, speed, length, k / 4., z[k], values[k]);
    for (double *top = tops; top < tops + count * TOP_WIDTH; top += TOP_WIDTH) {
        int row = top[0], best = 0;
        for (int k = 1; k < 5; k++)
            if (top[1] * values[k][row] > top[1] * values[best][row]) best = k;
        int k = best < 1 ? 1 : best > 3 ? 3 : best;
        double slope = top[1] * (values[k + 1][row] - values[k - 1][row]) / 2, value = top[1] * values[best][row];
        double bend = top[1] * (values[k + 1][row] + values[k - 1][row] - 2 * values[k][row]);
        double shares[2] = {best / 4., bend < 0 ? (k - slope / bend) / 4 : -1}; /* then the top of the parabola */
        for (int pick = 0; pick < 2; pick++) {
            if (!(shares[pick] >= 0 && shares[pick] <= 1 && value - pick * bend > top[2])) continue;
            if (pick) read_inside(frame, step, d, speed, length, shares[pick], z[5], values[5]);
            int at = pick ? 5 : best;
            if (!(top[1] * values[at][row] > top[2])) continue;
            top[2] = top[1] * values[at][row], top[3] = time + shares[pick] * length;
            memcpy(top + 4, z[at], sizeof z[at]);
        }
    }
    for (int k = 0; k < step->looked; k++) { /* a window that only a signal has does not shorten the step */
        read_inside(frame, step, d, speed, length, step->looks[k], z[5], values[5]);
        for (double *top = tops; top < tops + count * TOP_WIDTH; top += TOP_WIDTH) {
            if (!(top[1] * values[5][(int)top[0]] > top[2])) continue;
            top[2] = top[1] * values[5][(int)top[0]], top[3] = time + step->looks[k] * length;
            memcpy(top + 4, z[5], sizeof z[5]);
        }
    }
}

/* Integrate from z. Fill `path`, the states at the segments' starts and then at their ends, as far as the run gets, and
   the tape as far as it has room. Keep the `tops` up to date. Return the rows that the tape needs, or -1 if
   memory is short. */
EXPORT Index advance(const double *z, const double *segments, const double *packed, double *path, double *tape,
                     Index room, double *tops, Index watched, Index count, Index budget, double tolerance,
                     double fastest, double longest) {
    Frame frame;
    Factors lu;
    Step step = {0};
    double entries[ENTRIES + 1], d[M + 1], speed[M + 1], x[N], opening = 1 / fastest, clock = 0, h = 0;
    double loose = CHEAP ? tolerance / 10 : pow(tolerance, 0.8), *starts = path, *ends = path + count * N;
    Index taped = 0;
    if (!reserve(&lu)) return -1;
    unpack(packed, &frame);
    EACH(i) step.from[i] = (z[ORDER[i]] - frame.steady[i]) / frame.scale[i];
    /* A plant that saturates moves far less than its scale, which is a linear estimate. So a state's unit is how far it
       has moved yet: at most one scale, and well above rounding. */
    EACH(i) step.unit[i] = fmin(1, fmax(CHEAP ? 1e-3 : 1, 1e-5 * fabs(frame.steady[i]) / frame.scale[i]));
    for (Index segment = 0, last = 0; segment < count; segment = ++last) {
        const double *row = segments + segment * WIDTH;
        /* Steps run on from one segment into the next where there is no corner. Where they are cheap, d must also be
           flat, so that none passes over a narrow range in which the plant reacts. */
        while (last + 1 < count && follows(segments + last * WIDTH, segments + (last + 1) * WIDTH, CHEAP)) last++;
        double total = 0, t = 0, due = row[0];
        for (Index k = segment; k <= last; k++) total += segments[k * WIDTH];
        clock += total;
        for (int c = 0; c < M; c++) speed[c] = (segments[last * WIDTH + 1 + M + c] - row[1 + c]) / total;
        int jumping = 0, crossed = 0;
        for (int c = 1 + 2 * M; c < WIDTH; c++) jumping |= row[c] != 0;
        if (jumping) {
            memcpy(note(tape, room, taped++, segment, -1, row + 1, speed, 0, x), step.from, sizeof x);
            scaled(jump, &frame, step.from, row, step.to);
            EACH(i) step.from[i] = (step.to[i] - frame.steady[i]) / frame.scale[i];
        }
        report(&frame, step.from, starts + segment * N);
        widen(&step);
        if (MARKS) scaled(landmarks, &frame, step.from, row + 1, step.marks[0]);
        /* One row of the tape serves a stretch over which the Jacobian has no time to change. */
        int brief = segment == last && total <= longest && total * fastest < (room ? SAMPLED * 0.1 : watched ? 0.1 : 2);
        for (int steps = 1; steps <= 4 && brief && !crossed; steps *= 2)
            crossed = cross(&frame, &step, row + 1, speed, total, steps, tolerance);
        crossed = crossed && within_period(&frame, &step, row + 1) == 1;
        if (crossed && !passes_landmark(&frame, &step, row + 1, speed, total)) {
            double *middle = note(tape, room, taped++, segment, total, row + 1, speed, total / 2, x);
            EACH(i) middle[i] = (step.from[i] + step.to[i]) / 2, step.from[i] = step.to[i];
            report(&frame, step.to, ends + segment * N);
            h = 0;
            continue;
        }
        /* A long first step could pass over a fast transient, which the readings inside it would then miss. Where steps
           are dear, the many small kicks of a sampled block are left to the control of the error. */
        if (!(h > 0 && follows(row - WIDTH, row, 0)))
            h = fmin(2 * opening, jumping && !CHEAP && !watched ? total : 4 / fastest);
        for (Index tries = 0, failed = 0; segment <= last; tries++) {
            double shortest = 1e-14 * fmax(t, fmin(total, 1 / fastest));
            if (tries > budget || !(h > shortest)) goto done;
            if (h > longest) h = longest;
            int closing = t + 1.05 * h >= total;
            double length = closing ? total - t : h, until = closing ? total : t + h;
            for (int c = 0; c < M; c++) d[c] = row[1 + c] + t * speed[c];
            if (!failed) jacobian(&frame, step.from, d, entries);
            double error = attempt(&frame, &step, &lu, entries, d, speed, length) / tolerance;
            /* A stiff state can be right at both ends of a step and wrong between them, where it is to be read. */
            if (((segment < last && due < until) || watched) && error <= 1)
                error = fmax(error, norm(&step, step.bend[2]) / 128 / loose);
            /* No step that the clock can resolve takes a state that has hardly moved yet across a jump in its rate. */
            int forced = length < 10 * shortest && error * tolerance < 1e-3;
            if (forced) error = 0;
            double growth = error == error ? fmax(0.2, 0.85 * pow(error + 1e-10, -0.2)) : 0.2;
            if (!(error <= 1)) {
                h = length * growth, failed = 1;
                continue;
            }
            double allowed = length > 1e4 * shortest ? within_period(&frame, &step, d) : 1; /* a phase may jump itself */
            if (allowed < 1) {
                h = length * fmin(allowed, closing ? 0.95 : 1), failed = 1, tries = 0;
                continue;
            }
            locate(&frame, &step, d, speed, length);
            double event = forced ? 0 : overlooked(&frame, &step, &lu, d, speed, length, tolerance);
            if (event) {
                h = length * event, failed = 1;
                continue;
            }
            memcpy(step.marks[0], step.marks[1], sizeof step.marks[0]);
            if (t == 0) opening = closing ? h : length;
            EACH(i) if (fabs(step.to[i]) > RUNAWAY) goto done;
            if (watched) watch(&frame, &step, d, speed, length, clock - total + t, tops, watched);
            for (double at = t; segment <= last;) {
                double stop = fmin(due, until);
                /* A clip that engages inside a step makes the Jacobian jump, so a cheap model tapes each step in parts. */
                int parts = !room ? 0 : CHEAP ? 1 + (int)(TAPED_PARTS * (stop - at) / length) : 1;
                for (int part = 0; part < parts; part++) {
                    double width = (stop - at) / parts, middle = at + (part + 0.5) * width;
                    double *state = note(tape, room, taped++, segment, width, row + 1, speed, middle, x);
                    interpolate(&step, (middle - t) / length, state);
                }
                if (due > until) break;
                interpolate(&step, (due - t) / length, x);
                report(&frame, x, ends + segment * N);
                if (++segment > last) break;
                report(&frame, x, starts + segment * N);
                at = due, due += segments[segment * WIDTH], tries = 0;
            }
            memcpy(step.from, step.to, sizeof step.to);
            widen(&step);
            t = until, h = length * fmin(growth, failed ? 1 : 5), failed = 0;
        }
    }
done:
    release(&lu);
    return taped;
}

static int alike(const double *entries, const double *others) {
    for (int e = 0; e < ENTRIES; e++)
        if (!(fabs(others[e] - entries[e]) <= 0.05 * fabs(entries[e]))) return 0;
    return 1;
}

/* Join row r of the tape with up to JOINED - 1 before it, while the Jacobian hardly changes. Return their number, and
   leave their mean Jacobian in `entries`. `ahead` holds that of row r, and is left with that of the next row to take. */
static int joined(const Frame *frame, const double *tape, Index r, double *entries, double *ahead, double *length) {
    const double *last = tape + r * TAPE_WIDTH;
    int count = 1;
    memcpy(entries, ahead, ENTRIES * sizeof(double));
    /* Most steps meet no clip, and then the Jacobian past a whole group shows it without those in between. */
    const double *past = JOINED > 1 && r >= JOINED ? last - JOINED * TAPE_WIDTH : 0;
    if (past && past[0] == last[0] && past[1] >= 0) {
        jacobian(frame, past + 2 + M, past + 2, ahead);
        if (alike(entries, ahead)) {
            for (*length = 0; last > past; last -= TAPE_WIDTH) *length += last[1];
            for (int e = 0; e < ENTRIES; e++) entries[e] += (ahead[e] - entries[e]) * (JOINED - 1) / (2. * JOINED);
            return JOINED;
        }
    }
    for (*length = last[1]; count <= r; count++) {
        const double *note = last - count * TAPE_WIDTH;
        if (note[1] < 0) break;
        jacobian(frame, note + 2 + M, note + 2, ahead);
        if (count >= JOINED || note[0] != last[0] || !alike(entries, ahead)) break;
        *length += note[1];
        for (int e = 0; e < ENTRIES && *length > 0; e++) entries[e] += (ahead[e] - entries[e]) * note[1] / *length;
    }
    return count;
}

/* Replace each of the `count` rows of `result`, a gradient by the final state, by the gradient by the start, with the
   Jacobian frozen over each row of the tape. For the first, add that by a shift of each segment's disturbances to
   `shifts`, and by the parameters to `gains`. Return -1 if memory is short. */
EXPORT Index pull_back(const double *tape, const double *segments, const double *packed, double *result, double *shifts,
                       double *gains, Index rows, Index count, double fastest) {
    Frame frame;
    Factors lu;
    double entries[ENTRIES + 1], ahead[ENTRIES + 1], x[N], lag = 0, *end = result + count * N;
    if (!reserve(&lu)) return -1;
    unpack(packed, &frame);
    for (double *weight = result; weight < end; weight += N) {
        EACH(i) x[i] = weight[ORDER[i]] * frame.scale[i];
        memcpy(weight, x, sizeof x);
    }
    for (Index r = rows - 1, taken = 0; r >= 0; r -= taken ? taken : 1) {
        const double *note = tape + r * TAPE_WIDTH;
        double given[WIDTH + N] = {0}, gained[N + M + P], length; /* d, then the adjoint's integral over the row */
        double *shift = shifts + (Index)note[0] * M;
        if (note[1] < 0) {
            memcpy(given, segments + (Index)note[0] * WIDTH, WIDTH * sizeof(double));
            for (double *weight = end - N; weight >= result; weight -= N) {
                EACH(i) given[WIDTH + i] = weight[i] / frame.scale[i];
                scaled(pulled_jump, &frame, note + 2 + M, given, gained);
                EACH(i) weight[i] = gained[i] * frame.scale[i];
            }
            for (int c = 0; c < M; c++) shift[c] += gained[N + c];
            for (int j = 0; j < P; j++) gains[j] += gained[N + M + j];
            lag = CHEAP ? 0 : lag, taken = 0;
            continue;
        }
        if (!taken) jacobian(&frame, note + 2 + M, note + 2, ahead);
        taken = joined(&frame, tape, r, entries, ahead, &length);
        /* The adjoint has a transient of its own at the end and before each jump, so its steps grow from there.
           Where they are dear, they do so from the end alone. */
        for (double left = length, h; left > 0; left -= h, lag += h) {
            double power[N], area[N];
            h = fmin(left, 0.5 * lag + 1 / fastest);
            while (!factor(&lu, entries, 1 / (POLE * h), 1) && h > 1e-6 * left) h /= 4;
            for (double *weight = end - N; weight >= result; weight -= N) {
                memcpy(power, weight, sizeof power);
                memset(area, 0, sizeof area);
                for (int k = 0; k < 5; k++) {
                    memcpy(x, power, sizeof power);
                    EACH(i) power[i] *= 1 / (POLE * h);
                    solve(&lu, power);
                    EACH(i) area[i] += h * PHI[k] * power[i], weight[i] += PHI[k] / POLE * (power[i] - x[i]);
                }
            }
            for (int e = ENTRIES - 1; e >= 0 && COLUMN[e] >= N; e--) shift[COLUMN[e] - N] += entries[e] * area[ROW[e]];
            EACH(i) given[M + i] += area[i] / frame.scale[i];
        }
        const double *early = note - taken / 2 * TAPE_WIDTH, *late = note - (taken - 1) / 2 * TAPE_WIDTH;
        for (int c = 0; c < M; c++) given[c] = (early[2 + c] + late[2 + c]) / 2;
        EACH(i) x[i] = (early[2 + M + i] + late[2 + M + i]) / 2;
        scaled(pulled, &frame, x, given, gained);
        for (int j = 0; j < P; j++) gains[j] += gained[j];
    }
    for (double *weight = result; weight < end; weight += N) {
        EACH(i) x[ORDER[i]] = weight[i] / frame.scale[i];
        memcpy(weight, x, sizeof x);
    }
    release(&lu);
    return 0;
}

/* Evaluate the signals for each row of z and d. */
EXPORT void read_signals(const double *z, const double *d, const double *p, double *values, Index rows) {
    for (Index r = 0; r < rows; r++) call(signals, z + r * N, d + r * M, p, values + r * SIGNALS);
}
