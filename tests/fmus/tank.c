/* A heated tank with a draining valve, as an FMU for model exchange and co-simulation. Compile with -DFMI=2 or 3.
   The token in the model description may name one fault for the model to have. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#if FMI == 2
#include "fmi2Functions.h"
typedef fmi2CallbackLogger Logger;
#else
#include "fmi3Functions.h"
typedef fmi3LogMessageCallback Logger;
#endif

enum { LEVEL, TEMPERATURE, D_LEVEL, D_TEMPERATURE, VALVE, FEED, AREA, CV, RIPPLE, OUTFLOW, VOLUME, HEAT, COUNT = HEAT + 2 };
enum { OK = 0, ERROR = 3 };

typedef struct {
    double v[COUNT], time, inverse_area, memory;
    int running;
    char fault[32];
    Logger log;
} Tank;

static int has(Tank *t, const char *fault) { return !strcmp(t->fault, fault); }

static int reset(Tank *t) {
    const double start[COUNT] = {2, 330, 0, 0, 0.5, 10, 8, 12.5, 0, 0, 0, 100, 200};
    memcpy(t->v, start, sizeof start);
    t->time = t->memory = t->running = 0;
    return OK;
}

static Tank *create(const char *token, Logger log) {
    if (!strcmp(token, "unlicensed")) return NULL;
    Tank *t = calloc(1, sizeof(Tank));
    strncpy(t->fault, token, sizeof t->fault - 1);
    t->log = log;
    reset(t);
    return t;
}

static int update(Tank *t) {
    double *v = t->v, feed = v[FEED] + v[RIPPLE] * sin(t->time) + (has(t, "shift") && t->time > 3600);
    if (v[LEVEL] < 0) {
#if FMI == 2
        t->log(NULL, "tank", ERROR, "error", "The tank is empty.");
#else
        t->log(NULL, ERROR, "error", "The tank is empty.");
#endif
        return ERROR;
    }
    if (has(t, "stiction") && fabs(v[VALVE] - t->memory) > 0.05) t->memory = v[VALVE];
    v[OUTFLOW] = v[CV] * (has(t, "stiction") || has(t, "lag") ? t->memory : v[VALVE]) * sqrt(v[LEVEL]);
    v[VOLUME] = v[AREA] * v[LEVEL];
    v[D_LEVEL] = (feed - v[OUTFLOW]) * t->inverse_area;
    v[D_TEMPERATURE] = (feed * (300 - v[TEMPERATURE]) + v[HEAT] + v[HEAT + 1]) / v[VOLUME];
    return OK;
}

static int initialise(Tank *t) {
    t->inverse_area = 1 / t->v[AREA];
    t->memory = t->v[VALVE];
    if (has(t, "calculated")) t->v[LEVEL] = 2;
    t->running = 1;
    return update(t);
}

/* In FMI 3 the heat is one array under one reference. */
static int width(unsigned reference) { return FMI == 3 && reference == HEAT ? 2 : 1; }

static int set(Tank *t, const unsigned *references, size_t n, const double *values) {
    for (size_t i = 0; i < n; i++) {
        if (t->running && references[i] != VALVE && references[i] != FEED) return ERROR;
        for (int k = 0; k < width(references[i]); k++) t->v[references[i] + k] = *values++;
    }
    return OK;
}

static int get(Tank *t, const unsigned *references, size_t n, double *values) {
    int status = update(t);
    for (size_t i = 0; i < n; i++)
        for (int k = 0; k < width(references[i]); k++) *values++ = t->v[references[i] + k];
    return status;
}

static int set_time(Tank *t, double time) {
    if (time < t->time) return ERROR;
    t->time = time;
    return OK;
}

static int set_states(Tank *t, const double *x) {
    memcpy(t->v, x, 2 * sizeof *x);
    return OK;
}

static int rates(Tank *t, double *rate) { return get(t, (unsigned[]){D_LEVEL, D_TEMPERATURE}, 2, rate); }

static int completed(Tank *t) {
    if (has(t, "lag")) t->memory += 0.2 * (t->v[VALVE] - t->memory);
    return OK;
}

/* Ten steps of the classical Runge-Kutta method. */
static int step(Tank *t, double duration) {
    const double h = duration / 10, ahead[] = {0.5, 0.5, 1, 0}, weights[] = {1, 2, 2, 1};
    for (int n = 0; n < 10; n++, t->time += h, completed(t)) {
        double x[2] = {t->v[0], t->v[1]}, sum[2] = {0, 0}, rate[2];
        for (int stage = 0; stage < 4; stage++) {
            if (rates(t, rate)) return ERROR;
            for (int i = 0; i < 2; i++) {
                sum[i] += weights[stage] * rate[i];
                t->v[i] = x[i] + h * (stage < 3 ? ahead[stage] * rate[i] : sum[i] / 6);
            }
        }
    }
    return OK;
}

#if FMI == 2
fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String token, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible, fmi2Boolean logging) {
    return create(token, callbacks->logger);
}
void fmi2FreeInstance(fmi2Component t) { free(t); }
fmi2Status fmi2Reset(fmi2Component t) { return has(t, "no reset") ? ERROR : reset(t); }
fmi2Status fmi2SetupExperiment(fmi2Component t, int a, double tolerance, double start, int b, double stop) { return set_time(t, start); }
fmi2Status fmi2ExitInitializationMode(fmi2Component t) { return initialise(t); }
fmi2Status fmi2SetReal(fmi2Component t, const unsigned *r, size_t n, const double *x) { return set(t, r, n, x); }
fmi2Status fmi2GetReal(fmi2Component t, const unsigned *r, size_t n, double *x) { return get(t, r, n, x); }
fmi2Status fmi2SetTime(fmi2Component t, double time) { return set_time(t, time); }
fmi2Status fmi2SetContinuousStates(fmi2Component t, const double *x, size_t n) { return set_states(t, x); }
fmi2Status fmi2GetDerivatives(fmi2Component t, double *rate, size_t n) { return rates(t, rate); }
fmi2Status fmi2DoStep(fmi2Component t, double time, double duration, int last) { return step(t, duration); }
fmi2Status fmi2NewDiscreteStates(fmi2Component t, fmi2EventInfo *info) {
    *info = (fmi2EventInfo){.nextEventTimeDefined = has(t, "timer"), .nextEventTime = 1};
    return OK;
}
fmi2Status fmi2CompletedIntegratorStep(fmi2Component t, int last, int *event, int *stop) {
    *event = has(t, "step event"), *stop = 0;
    return completed(t);
}
#else
fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources, bool visible,
                                          bool logging, void *environment, fmi3LogMessageCallback log) {
    return create(token, log);
}
fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources, bool visible,
                                         bool logging, bool events, bool early, const uint32_t *required, size_t n,
                                         void *environment, fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback update) {
    return create(token, log);
}
void fmi3FreeInstance(fmi3Instance t) { free(t); }
fmi3Status fmi3Reset(fmi3Instance t) { return has(t, "no reset") ? ERROR : reset(t); }
fmi3Status fmi3EnterInitializationMode(fmi3Instance t, bool a, double tolerance, double start, bool b, double stop) { return set_time(t, start); }
fmi3Status fmi3ExitInitializationMode(fmi3Instance t) { return initialise(t); }
fmi3Status fmi3SetFloat64(fmi3Instance t, const uint32_t *r, size_t n, const double *x, size_t m) { return set(t, r, n, x); }
fmi3Status fmi3GetFloat64(fmi3Instance t, const uint32_t *r, size_t n, double *x, size_t m) { return get(t, r, n, x); }
fmi3Status fmi3SetTime(fmi3Instance t, double time) { return set_time(t, time); }
fmi3Status fmi3SetContinuousStates(fmi3Instance t, const double *x, size_t n) { return set_states(t, x); }
fmi3Status fmi3GetContinuousStateDerivatives(fmi3Instance t, double *rate, size_t n) { return rates(t, rate); }
fmi3Status fmi3DoStep(fmi3Instance t, double time, double duration, bool last, bool *event, bool *stop, bool *early, double *reached) {
    *event = *stop = *early = false;
    return step(t, duration);
}
fmi3Status fmi3UpdateDiscreteStates(fmi3Instance t, bool *again, bool *stop, bool *nominals, bool *states, bool *timed, double *next) {
    *again = *stop = *nominals = *states = false, *timed = has(t, "timer"), *next = 1;
    return OK;
}
fmi3Status fmi3CompletedIntegratorStep(fmi3Instance t, bool last, bool *event, bool *stop) {
    *event = has(t, "step event"), *stop = false;
    return completed(t);
}
#endif
