/* FMI 2.0 model exchange and co-simulation of E(p) x' = A(p) x + B(p) u, y = C(p) x + D(p) u, or of the same
 * in discrete time. Each matrix is affine in the parameters p.
 *
 * model.h holds the sizes and the numbers. This file calls no library, so that any C99
 * compiler can build it for any platform. Matrices are stored by rows.
 *
 * Part of lowrank_riccati, under the BSD 3-Clause License.
 */
#include <float.h>
#include <stddef.h>

#include "model.h"

#define JOIN_EXPANDED(a, b) a##b
#define JOIN(a, b) JOIN_EXPANDED(a, b)
#if defined FMI2_FUNCTION_PREFIX
#define FMI(type, name) type JOIN(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined _WIN32
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#else
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#endif

/* The types of the standard's fmi2FunctionTypes.h. */
typedef enum { OK, WARNING, DISCARD, ERROR } Status;
typedef struct {
    void (*log)(void *environment, const char *instance, Status, const char *category, const char *text, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *);
    void (*step_finished)(void *environment, Status);
    void *environment;
} Callbacks;
typedef struct {
    int needs_iteration, terminate, nominals_changed, states_changed, has_next_time;
    double next_time;
} EventInfo;

/* The value references, in the order of `Snapshot.value`. */
enum {
    PARAMETER = 0,
    INPUT = PARAMETER + PARAMETERS,
    STATE = INPUT + INPUTS,
    OUTPUT = STATE + STATES,
    DERIVATIVE = OUTPUT + OUTPUTS,
    VARIABLES = DERIVATIVE + STATES
};
/* [x; u] is what the matrices act on, and [x; u; u'] is what a step propagates. */
enum { WIDTH = STATES + INPUTS, AUGMENTED = WIDTH + INPUTS };

/* Two steps, or a time and a sampling instant, that differ by this share of a step differ by rounding. */
static const double SAME_TIME = 1e-9;

/* All that changes in a simulation. Every array has a spare entry, since C has no empty ones. */
typedef struct {
    double value[VARIABLES + 1], slope[INPUTS + 1], time;
    /* In discrete time: the first sampling instant, the steps since, and the state after the next. */
    double start, samples, next[STATES + 1];
} Snapshot;

typedef struct {
    Snapshot now;
    Callbacks callbacks;
    char name[128];
    int is_assembled;
    /* E \ [A B] and [C D] at the present parameters. */
    double dynamics[STATES * WIDTH + 1], readout[OUTPUTS * WIDTH + 1];
    /* exp(step M) - I for M = [E\A E\B 0; 0 0 I; 0 0 0], if the step is not zero. */
    double step, increment[AUGMENTED * AUGMENTED + 1];
    double scaled[AUGMENTED * AUGMENTED + 1], work[AUGMENTED * AUGMENTED + 1];
} Unit;

static Status report(Unit *unit, Status status, const char *text) {
    const char *category = status == ERROR ? "logStatusError" : "logStatusWarning";
    const Callbacks *host = &unit->callbacks;
    if (host->log) host->log(host->environment, unit->name, status, category, text);
    return status;
}

static double magnitude(double x) { return x < 0 ? -x : x; }

static int is_finite(double x) { return x - x == 0; }

/* row += factor * other */
static void add(double *row, double factor, const double *other, int length) {
    if (factor != 0)
        for (int j = 0; j < length; j++) row[j] += factor * other[j];
}

static void clear(double *row, int length) {
    for (int j = 0; j < length; j++) row[j] = 0;
}

static double dot(const double *row, const double *other, int length) {
    double sum = 0;
    for (int j = 0; j < length; j++) sum += row[j] * other[j];
    return sum;
}

static void swap(double *row, double *other, int length) {
    for (int j = 0; j < length; j++) {
        double entry = row[j];
        row[j] = other[j];
        other[j] = entry;
    }
}

static void divide(double *row, double divisor, int length) {
    for (int j = 0; j < length; j++) row[j] /= divisor;
}

/* T0 + p1 T1 + ..., for terms of `size` entries. Term t belongs to the parameter owners[t], or to
 * none if that is negative. The list of owners ends with PARAMETERS. */
static void combine(double *sum, const double *terms, const int *owners, int size, const double *p) {
    clear(sum, size);
    for (int t = 0; owners[t] < PARAMETERS; t++)
        add(sum, owners[t] < 0 ? 1 : p[owners[t]], terms + t * size, size);
}

/* Overwrite X with E \ X, by Gauss-Jordan elimination on equilibrated rows. Return whether E was regular. */
static int solve(double *E, double *X) {
    for (int i = 0; i < STATES; i++) {
        double size = 0;
        for (int j = 0; j < STATES; j++) size += magnitude(E[i * STATES + j]);
        if (size == 0) return 0;
        divide(E + i * STATES, size, STATES);
        divide(X + i * WIDTH, size, WIDTH);
    }
    for (int k = 0; k < STATES; k++) {
        int best = k;
        for (int i = k + 1; i < STATES; i++)
            if (magnitude(E[i * STATES + k]) > magnitude(E[best * STATES + k])) best = i;
        swap(E + k * STATES, E + best * STATES, STATES);
        swap(X + k * WIDTH, X + best * WIDTH, WIDTH);
        double pivot = E[k * STATES + k];
        if (pivot == 0) return 0;
        divide(E + k * STATES, pivot, STATES);
        divide(X + k * WIDTH, pivot, WIDTH);
        for (int i = 0; i < STATES; i++) {
            double factor = i == k ? 0 : -E[i * STATES + k];
            add(E + i * STATES, factor, E + k * STATES, STATES);
            add(X + i * WIDTH, factor, X + k * WIDTH, WIDTH);
        }
    }
    return 1;
}

static Status assemble(Unit *unit) {
    const double *p = unit->now.value + PARAMETER;
    if (unit->is_assembled) return OK;
    combine(unit->dynamics, DYNAMICS, DYNAMICS_OWNERS, STATES * WIDTH, p);
    combine(unit->readout, READOUT, READOUT_OWNERS, OUTPUTS * WIDTH, p);
    combine(unit->work, MASS, MASS_OWNERS, STATES * STATES, p);
    if (MASS_OWNERS[0] < PARAMETERS && !solve(unit->work, unit->dynamics))
        return report(unit, ERROR, "E is singular at these parameters.");
    unit->is_assembled = 1;
    unit->step = 0;
    return OK;
}

/* The row that gives an output or a derivative. */
static const double *row_of(const Unit *unit, unsigned k) {
    return k < DERIVATIVE ? unit->readout + (k - OUTPUT) * WIDTH : unit->dynamics + (k - DERIVATIVE) * WIDTH;
}

/* A row of [A B] or [C D], times [x; u]. */
static double apply(const Unit *unit, const double *row) {
    return dot(row, unit->now.value + STATE, STATES) + dot(row + STATES, unit->now.value + INPUT, INPUTS);
}

/* product = left * right */
static void multiply(double *product, const double *left, const double *right) {
    clear(product, AUGMENTED * AUGMENTED);
    for (int i = 0; i < AUGMENTED; i++)
        for (int k = 0; k < AUGMENTED; k++)
            add(product + i * AUGMENTED, left[i * AUGMENTED + k], right + k * AUGMENTED, AUGMENTED);
}

/* Form F = exp(step M) - I by scaling and squaring. Doubling as 2 F + F F keeps the slow modes of
 * a stiff model, which squaring I + F would round away. */
static void discretize(Unit *unit, double step) {
    enum { SIZE = AUGMENTED * AUGMENTED, TAYLOR_DEGREE = 10 };
    double *F = unit->increment, *M = unit->scaled, norm = 0, fraction = step;
    int squarings = 0;
    for (int i = 0; i < STATES; i++) {
        double sum = 0;
        for (int j = 0; j < STATES; j++) sum += magnitude(unit->dynamics[i * WIDTH + j]);
        if (sum > norm) norm = sum;
    }
    for (; norm * fraction > 0.0625; squarings++) fraction /= 2;
    clear(M, SIZE);
    for (int i = 0; i < STATES; i++) add(M + i * AUGMENTED, fraction, unit->dynamics + i * WIDTH, WIDTH);
    for (int i = STATES; i < WIDTH; i++) M[i * AUGMENTED + i + INPUTS] = fraction;

    clear(F, SIZE);
    for (int degree = TAYLOR_DEGREE; degree > 0; degree--) {
        multiply(unit->work, M, F);
        for (int j = 0; j < SIZE; j++) F[j] = (M[j] + unit->work[j]) / degree;
    }
    for (; squarings > 0; squarings--) {
        multiply(unit->work, F, F);
        for (int j = 0; j < SIZE; j++) F[j] = 2 * F[j] + unit->work[j];
    }
    unit->step = step;
}

/* The exact solution over one step, for inputs that are constant or linear in it. */
static void propagate(Unit *unit, double step) {
    Snapshot *now = &unit->now;
    if (magnitude(step - unit->step) > SAME_TIME * step) discretize(unit, step);
    for (int i = 0; i < STATES; i++) {
        const double *row = unit->increment + i * AUGMENTED;
        now->next[i] = apply(unit, row) + dot(row + WIDTH, now->slope, INPUTS);
    }
    add(now->value + STATE, 1, now->next, STATES);
}

/* Move the clock, and the inputs along their slopes. */
static void move_to(Snapshot *now, double time) {
    add(now->value + INPUT, time - now->time, now->slope, INPUTS);
    now->time = time;
}

static double instant(const Snapshot *now, int ahead) {
    return now->start + (now->samples + ahead) * SAMPLE_TIME;
}

static int is_due(double moment, double time) {
    return moment <= time + SAME_TIME * SAMPLE_TIME + 4 * DBL_EPSILON * magnitude(time);
}

/* In discrete time, take the inputs at a sampling instant. They may be set again until time moves. */
static void latch(Unit *unit) {
    for (int i = 0; i < STATES; i++) unit->now.next[i] = apply(unit, unit->dynamics + i * WIDTH);
}

/* In discrete time, pass all sampling instants up to `time`. */
static void sample_until(Unit *unit, double time) {
    Snapshot *now = &unit->now;
    if (is_due(now->time, instant(now, 0))) latch(unit);
    while (is_due(instant(now, 1), time)) {
        move_to(now, instant(now, 1));
        now->samples++;
        swap(now->value + STATE, now->next, STATES);
        latch(unit);
    }
}

/* ---- Both interfaces ---- */

FMI(const char *, GetTypesPlatform)(void) { return "default"; }

FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(Status, SetDebugLogging)(Unit *unit, int is_on, size_t count, const char *const categories[]) { return OK; }

static Status reset(Unit *unit) {
    Snapshot *now = &unit->now;
    clear(now->value, VARIABLES);
    clear(now->slope, INPUTS);
    add(now->value + PARAMETER, 1, START, PARAMETERS);
    now->time = now->start = now->samples = 0;
    unit->is_assembled = 0;
    return OK;
}

FMI(Status, Reset)(Unit *unit) { return reset(unit); }

static int is_own_guid(const char *guid) {
    for (size_t i = 0; i < sizeof GUID; i++)
        if (!guid || guid[i] != GUID[i]) return 0;
    return 1;
}

FMI(Unit *, Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                         const Callbacks *callbacks, int is_visible, int is_logging) {
    Unit *unit = callbacks && callbacks->allocate ? callbacks->allocate(1, sizeof(Unit)) : NULL;
    if (!unit) return NULL;
    unit->callbacks = *callbacks;
    for (size_t i = 0; name && name[i] && i + 1 < sizeof unit->name; i++) unit->name[i] = name[i];
    if (!is_own_guid(guid)) {
        report(unit, ERROR, "The model description belongs to another binary.");
        callbacks->release(unit);
        return NULL;
    }
    reset(unit);
    return unit;
}

FMI(void, FreeInstance)(Unit *unit) {
    if (unit) unit->callbacks.release(unit);
}

FMI(Status, SetupExperiment)(Unit *unit, int has_tol, double tol, double start, int has_stop, double stop) {
    unit->now.time = unit->now.start = start;
    return OK;
}

FMI(Status, EnterInitializationMode)(Unit *unit) { return OK; }

FMI(Status, ExitInitializationMode)(Unit *unit) {
    if (assemble(unit) != OK) return ERROR;
    latch(unit);
    return OK;
}

FMI(Status, Terminate)(Unit *unit) { return OK; }

FMI(Status, GetReal)(Unit *unit, const unsigned references[], size_t count, double values[]) {
    for (size_t i = 0; i < count; i++) {
        unsigned k = references[i];
        if (k >= VARIABLES) return report(unit, ERROR, "There is no such variable.");
        if (k >= OUTPUT && assemble(unit) != OK) return ERROR;
        values[i] = k >= OUTPUT ? apply(unit, row_of(unit, k)) : unit->now.value[k];
    }
    return OK;
}

FMI(Status, SetReal)(Unit *unit, const unsigned references[], size_t count, const double values[]) {
    Status status = OK;
    for (size_t i = 0; i < count; i++) {
        unsigned k = references[i];
        if (k >= OUTPUT) return report(unit, ERROR, "Only parameters, inputs and states can be set.");
        if (!is_finite(values[i])) return report(unit, ERROR, "A value is not finite.");
        if (k < INPUT && values[i] != unit->now.value[k]) {
            unit->is_assembled = 0;
            if (values[i] < LOW[k] || values[i] > HIGH[k])
                status = report(unit, WARNING, "A parameter lies outside its range.");
        }
        if (k >= INPUT && k < STATE) unit->now.slope[k - INPUT] = 0;
        unit->now.value[k] = values[i];
    }
    return status;
}

static Status only_none(Unit *unit, size_t count) {
    return count ? report(unit, ERROR, "All variables are real.") : OK;
}

FMI(Status, GetInteger)(Unit *unit, const unsigned k[], size_t n, int v[]) { return only_none(unit, n); }
FMI(Status, GetBoolean)(Unit *unit, const unsigned k[], size_t n, int v[]) { return only_none(unit, n); }
FMI(Status, GetString)(Unit *unit, const unsigned k[], size_t n, const char *v[]) { return only_none(unit, n); }
FMI(Status, SetInteger)(Unit *unit, const unsigned k[], size_t n, const int v[]) { return only_none(unit, n); }
FMI(Status, SetBoolean)(Unit *unit, const unsigned k[], size_t n, const int v[]) { return only_none(unit, n); }
FMI(Status, SetString)(Unit *unit, const unsigned k[], size_t n, const char *const v[]) {
    return only_none(unit, n);
}

static void copy_snapshot(void *target, const void *source) {
    for (size_t i = 0; i < sizeof(Snapshot); i++) ((char *)target)[i] = ((const char *)source)[i];
}

static Status keep_snapshot(Unit *unit, const void *source, Snapshot **kept) {
    if (!*kept) *kept = unit->callbacks.allocate(1, sizeof(Snapshot));
    if (!*kept) return report(unit, ERROR, "Out of memory.");
    copy_snapshot(*kept, source);
    return OK;
}

FMI(Status, GetFMUstate)(Unit *unit, Snapshot **kept) { return keep_snapshot(unit, &unit->now, kept); }

FMI(Status, SetFMUstate)(Unit *unit, const Snapshot *kept) {
    for (int k = PARAMETER; k < INPUT; k++)
        if (kept->value[k] != unit->now.value[k]) unit->is_assembled = 0;
    copy_snapshot(&unit->now, kept);
    return OK;
}

FMI(Status, FreeFMUstate)(Unit *unit, Snapshot **kept) {
    if (*kept) unit->callbacks.release(*kept);
    *kept = NULL;
    return OK;
}

FMI(Status, SerializedFMUstateSize)(Unit *unit, const Snapshot *kept, size_t *size) {
    *size = sizeof(Snapshot);
    return OK;
}

FMI(Status, SerializeFMUstate)(Unit *unit, const Snapshot *kept, char bytes[], size_t size) {
    if (size < sizeof(Snapshot)) return report(unit, ERROR, "The buffer is too small for the state.");
    copy_snapshot(bytes, kept);
    return OK;
}

FMI(Status, DeSerializeFMUstate)(Unit *unit, const char bytes[], size_t size, Snapshot **kept) {
    if (size != sizeof(Snapshot)) return report(unit, ERROR, "These bytes are no state of this model.");
    return keep_snapshot(unit, bytes, kept);
}

FMI(Status, GetDirectionalDerivative)(Unit *unit, const unsigned unknowns[], size_t unknown_count,
                                      const unsigned knowns[], size_t known_count, const double seed[],
                                      double result[]) {
    if (assemble(unit) != OK) return ERROR;
    for (size_t i = 0; i < unknown_count; i++) {
        unsigned k = unknowns[i];
        if (k < OUTPUT || k >= VARIABLES) return report(unit, ERROR, "That is no output or derivative.");
        const double *row = row_of(unit, k);
        result[i] = 0;
        for (size_t j = 0; j < known_count; j++) {
            unsigned by = knowns[j];
            if (by < INPUT || by >= OUTPUT) return report(unit, ERROR, "Only inputs and states are knowns.");
            result[i] += seed[j] * row[by < STATE ? STATES + by - INPUT : by - STATE];
        }
    }
    return OK;
}

/* ---- Model exchange. In discrete time there are no continuous states, but an event at each sample. ---- */

static Status check_states(Unit *unit, size_t count) {
    if (count != (SAMPLE_TIME > 0 ? 0 : STATES)) return report(unit, ERROR, "Wrong number of states.");
    return OK;
}

FMI(Status, EnterEventMode)(Unit *unit) { return OK; }

FMI(Status, NewDiscreteStates)(Unit *unit, EventInfo *event) {
    event->needs_iteration = event->terminate = event->nominals_changed = event->states_changed = 0;
    event->has_next_time = SAMPLE_TIME > 0;
    if (assemble(unit) != OK) return ERROR;
    if (event->has_next_time) sample_until(unit, unit->now.time);
    event->next_time = instant(&unit->now, 1);
    return OK;
}

FMI(Status, EnterContinuousTimeMode)(Unit *unit) { return OK; }

FMI(Status, CompletedIntegratorStep)(Unit *unit, int is_final, int *enters_event_mode, int *terminate) {
    *enters_event_mode = *terminate = 0;
    return OK;
}

FMI(Status, SetTime)(Unit *unit, double time) {
    unit->now.time = time;
    return OK;
}

FMI(Status, SetContinuousStates)(Unit *unit, const double x[], size_t count) {
    if (check_states(unit, count) != OK) return ERROR;
    for (size_t i = 0; i < count; i++) unit->now.value[STATE + i] = x[i];
    return OK;
}

FMI(Status, GetContinuousStates)(Unit *unit, double x[], size_t count) {
    if (check_states(unit, count) != OK) return ERROR;
    for (size_t i = 0; i < count; i++) x[i] = unit->now.value[STATE + i];
    return OK;
}

FMI(Status, GetDerivatives)(Unit *unit, double derivatives[], size_t count) {
    if (check_states(unit, count) != OK || assemble(unit) != OK) return ERROR;
    for (size_t i = 0; i < count; i++) derivatives[i] = apply(unit, unit->dynamics + i * WIDTH);
    return OK;
}

FMI(Status, GetNominalsOfContinuousStates)(Unit *unit, double nominals[], size_t count) {
    if (check_states(unit, count) != OK) return ERROR;
    for (size_t i = 0; i < count; i++) nominals[i] = NOMINAL[i];
    return OK;
}

FMI(Status, GetEventIndicators)(Unit *unit, double indicators[], size_t count) { return OK; }

/* ---- Co-simulation ---- */

FMI(Status, SetRealInputDerivatives)(Unit *unit, const unsigned references[], size_t count, const int orders[],
                                     const double values[]) {
    for (size_t i = 0; i < count; i++) {
        unsigned k = references[i];
        if (k < INPUT || k >= STATE || orders[i] != 1 || !is_finite(values[i]))
            return report(unit, ERROR, "Only finite first derivatives of inputs can be set.");
        unit->now.slope[k - INPUT] = values[i];
    }
    return OK;
}

FMI(Status, DoStep)(Unit *unit, double time, double step, int is_final) {
    if (!(step >= 0 && is_finite(time + step))) return report(unit, ERROR, "Time must go forward.");
    if (assemble(unit) != OK) return ERROR;
    unit->now.time = time;
    if (SAMPLE_TIME > 0)
        sample_until(unit, time + step);
    else if (step > 0)
        propagate(unit, step);
    move_to(&unit->now, time + step);
    return OK;
}

FMI(Status, GetRealOutputDerivatives)(Unit *unit, const unsigned k[], size_t n, const int d[], double v[]) {
    return n ? report(unit, ERROR, "Derivatives of outputs are not provided.") : OK;
}

/* A step always ends before DoStep returns, so there is nothing to cancel or to ask about. */
FMI(Status, CancelStep)(Unit *unit) { return report(unit, ERROR, "No step is in progress."); }
FMI(Status, GetStatus)(Unit *unit, int kind, Status *value) { return DISCARD; }
FMI(Status, GetRealStatus)(Unit *unit, int kind, double *value) { return DISCARD; }
FMI(Status, GetIntegerStatus)(Unit *unit, int kind, int *value) { return DISCARD; }
FMI(Status, GetBooleanStatus)(Unit *unit, int kind, int *value) { return DISCARD; }
FMI(Status, GetStringStatus)(Unit *unit, int kind, const char **value) { return DISCARD; }

#ifdef BARE_DLL
/* What the C runtime would supply to a Windows library: an entry point, and the mark of floating-point code. */
int DllMainCRTStartup(void *library, unsigned reason, void *reserved) { return 1; }
int _fltused;
#endif
