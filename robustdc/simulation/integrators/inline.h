/* The C library's `fmin` and `fmax`, without the call that makes a model put all its registers away. */

#include <math.h>

static inline double lesser(double a, double b) { return a < b || b != b ? a : b; }
static inline double greater(double a, double b) { return a > b || b != b ? a : b; }

#define fmin(a, b) lesser(a, b)
#define fmax(a, b) greater(a, b)
