/* The yardstick: the fast MAM-PF of Kim et al. (2015) as a plain loop, for one model only. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { N = 150, HARMONICS = 5, D = 2 * HARMONICS + 1 };
typedef struct { double phase, frequency, mean, score, noise, m[D], P[D][D]; } Particle;

static double normal(void) { return sqrt(-2 * log(1 - drand48())) * cos(2 * M_PI * drand48()); }

/* A Kalman step with the adaptive noise variance; returns the log likelihood. */
static double update(Particle *p, double y, const double *drift) {
    double h[D], Ph[D], error = y, spread = 0;
    for (int k = 0; k < HARMONICS; k++) {
        h[2 * k] = cos((k + 1) * p->phase);
        h[2 * k + 1] = sin((k + 1) * p->phase);
    }
    h[D - 1] = 1;
    for (int i = 0; i < D; i++) {
        p->P[i][i] += drift[i];
        Ph[i] = 0;
        for (int j = 0; j < D; j++) Ph[i] += p->P[i][j] * h[j];
        spread += h[i] * Ph[i];
        error -= h[i] * p->m[i];
    }
    p->noise = 0.98 * p->noise + 0.02 * fmax(error * error - spread, 0);
    double variance = spread + p->noise;
    for (int i = 0; i < D; i++) {
        double gain = Ph[i] / variance;
        p->m[i] += gain * error;
        for (int j = 0; j < D; j++) p->P[i][j] -= gain * Ph[j];
    }
    return -0.5 * (error * error / variance + log(variance));
}

void track(const double *y, int steps, double fs, double variance, double *estimate) {
    static Particle buffers[2][N];
    double drift[D], expected[N], scores[N];
    srand48(0);
    memset(buffers, 0, sizeof buffers);
    for (int j = 0; j < D; j++) drift[j] = j < D - 1 ? 1e-3 * variance : 1e-2;
    for (int i = 0; i < N; i++) {
        Particle *p = &buffers[0][i];
        p->frequency = p->mean = 1 + 4 * drand48();
        p->noise = variance / 10;
        for (int j = 0; j < D; j++) p->P[j][j] = variance;
    }
    for (int t = 0; t < steps; t++) {
        Particle *old = buffers[t % 2], *new = buffers[1 - t % 2];
        int best = 0;
        for (int k = 0; k < N; k++) {
            expected[k] = old[k].mean + 0.999 * (old[k].frequency - old[k].mean);
            scores[k] = old[k].score;
        }
        for (int i = 0; i < N; i++) {
            double frequency = expected[i] + 0.01 * normal(), top = -INFINITY;
            double mean = old[i].mean + (2 * drand48() - 1) / fs;
            int parent = 0;
            for (int k = 0; k < N; k++) {
                double gap = frequency - expected[k], score = scores[k] - 5000 * gap * gap;
                if (score > top) top = score, parent = k;
            }
            new[i] = old[parent];
            new[i].phase = fmod(old[parent].phase + 2 * M_PI / fs * old[parent].frequency, 2 * M_PI);
            new[i].frequency = frequency;
            new[i].mean = 2 * fmin(fmax(mean, 1), 5) - mean;
            new[i].score = top + update(&new[i], y[t], drift);
            if (new[i].score > new[best].score) best = i;
        }
        estimate[t] = new[best].frequency;
    }
}
