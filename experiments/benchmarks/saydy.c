/* The saydy-1 ensemble by hand, in float32, as a mark of the hardware's limit.
 * It does the work that monte_carlo does: Threefry-2x32-20, two normals, the signal,
 * the bound-optimal filter, and the first two moments of the squared error per step. */
#include <math.h>
#include <stdint.h>

enum { BLOCK = 512 };

#define MIX(r) a += b, b = ((b << r) | (b >> (32 - r))) ^ a
#define FIRST MIX(13), MIX(15), MIX(26), MIX(6)
#define SECOND MIX(17), MIX(29), MIX(16), MIX(24)

typedef struct { float w, v; } Pair;

static inline __attribute__((always_inline)) Pair normals(uint32_t a, uint32_t b) {
    const uint32_t k0 = 1, k1 = 2, k2 = k0 ^ k1 ^ 0x1BD11BDA;
    a += k0, b += k1;
    FIRST, a += k1, b += k2 + 1;
    SECOND, a += k2, b += k0 + 2;
    FIRST, a += k0, b += k1 + 3;
    SECOND, a += k1, b += k2 + 4;
    FIRST, a += k2, b += k0 + 5;
    float radius = sqrtf(-2 * logf(((int32_t)(a >> 9) + 0.5f) * 0x1p-23f));
    float angle = (int32_t)b * (3.14159265f * 0x1p-31f);
    /* Not sinf: the compiler would merge the pair into a call that does not vectorise. */
    return (Pair){radius * cosf(angle), radius * cosf(angle - 1.57079633f)};
}

static inline float drift(float x, float weight) {
    return -x + weight * (1 - 2 / (expf(2 * x) + 1));
}

static inline float sensor(float x, float weight) { return x + weight * x * expf(-x * x); }

/* sums has two entries per step. paths is a multiple of BLOCK. */
void ensemble(int paths, int steps, float dt, const float *gains, double *sums) {
#pragma omp parallel for reduction(+ : sums[:2 * steps])
    for (int first = 0; first < paths; first += BLOCK) {
        float x[BLOCK], m[BLOCK], noise = 0.2f * sqrtf(dt);
#pragma omp simd
        for (int i = 0; i < BLOCK; i++) x[i] = sqrtf(0.2f) * normals(first + i, 0).w, m[i] = 0;
        for (int i = 0; i < BLOCK; i++) sums[0] += x[i] * x[i];
        for (int k = 1; k < steps; k++) {
            float t = k * dt, ripple = sinf(50 * (t - dt)), second = 0, fourth = 0;
            float lambda = expf(dt - t) * ripple * ripple, nu = 1 / (1 + t * t), gain = gains[k];
#pragma omp simd reduction(+ : second, fourth)
            for (int i = 0; i < BLOCK; i++) {
                Pair z = normals(first + i, k);
                x[i] += drift(x[i], lambda) * dt + noise * z.w;
                m[i] += drift(m[i], lambda) * dt;
                m[i] += gain * ((sensor(x[i], nu) - sensor(m[i], nu)) * dt + noise * z.v);
                float square = (x[i] - m[i]) * (x[i] - m[i]);
                second += square, fourth += square * square;
            }
            sums[2 * k] += second, sums[2 * k + 1] += fourth;
        }
    }
}
