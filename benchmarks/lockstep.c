/* An expert's scan: 32 cells in lockstep, with libmvec's exp and log. baselines.py defines the map. */
#include <math.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

#define LANES 32
#define STRIDE 8 /* steps between renormalisations of the tangent */
#define EACH_LANE _Pragma("omp simd") for (int i = 0; i < LANES; i++)

void scan(long cells, const double *first, const double *second, int *periods, double *exponents)
{
#ifdef __SSE__ /* flush denormals, as a whole program built with -ffast-math would */
    const unsigned usual = _mm_getcsr();
    _mm_setcsr(usual | 0x8040);
#endif
    for (long base = 0; base + LANES <= cells; base += LANES) {
        _Alignas(64) double xs[LANES], ys[LANES], us[LANES], vs[LANES], totals[LANES];
        _Alignas(64) double firsts[LANES], seconds[LANES], x0[LANES], y0[LANES], lags[LANES];
        EACH_LANE {
            firsts[i] = first[base + i], seconds[i] = second[base + i];
            xs[i] = START_X, ys[i] = START_Y, us[i] = 0.6, vs[i] = 0.8, totals[i] = lags[i] = 0;
        }
        for (int step = 0; step < TRANSIENT; step++)
            EACH_LANE {
                STEP
                xs[i] = next_x, ys[i] = next_y;
            }
        for (int chunk = 0; chunk < SAMPLES / STRIDE; chunk++) {
            for (int step = 0; step < STRIDE; step++)
                EACH_LANE {
                    STEP_AND_JACOBIAN
                    const double u = us[i], v = vs[i];
                    xs[i] = next_x, ys[i] = next_y, us[i] = xx * u + xy * v, vs[i] = yx * u + yy * v;
                }
            EACH_LANE {
                const double length = sqrt(us[i] * us[i] + vs[i] * vs[i]);
                totals[i] += log(length), us[i] /= length, vs[i] /= length;
            }
        }
        EACH_LANE x0[i] = xs[i], y0[i] = ys[i];
        for (int lag = 1; lag <= MAX_PERIOD; lag++)
            EACH_LANE {
                STEP
                xs[i] = next_x, ys[i] = next_y;
                const double gap = fabs(next_x - x0[i]) + fabs(next_y - y0[i]);
                lags[i] = (lags[i] == 0) & (gap < TOLERANCE) ? lag : lags[i];
            }
        EACH_LANE periods[base + i] = lags[i], exponents[base + i] = totals[i] / SAMPLES;
    }
#ifdef __SSE__
    _mm_setcsr(usual);
#endif
}
