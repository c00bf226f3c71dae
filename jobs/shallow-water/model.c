/* One layer of an ocean, driven by the wind, in a basin with a cape and an island.
 *
 *     cc -O3 -o model model.c -lnetcdf -lm
 *     ./model IN.nc OUT.nc DAYS        (an IN of "rest" starts from rest)
 *
 * The shallow-water equations with reduced gravity on a beta plane, in vector-invariant form on
 * a C grid, with free slip and a Runge-Kutta step of three stages.
 * u[j][i] lies on the west face of cell (j, i), and v[j][i] on its south face.
 */
#include <math.h>
#include <netcdf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { NX = 32, NY = 40, H = 0, U, V };
#define INSIDE for (int j = 1; j < NY - 1; j++) for (int i = 1; i < NX - 1; i++)
#define CELLS for (int k = H; k <= V; k++) for (int j = 0; j < NY; j++) for (int i = 0; i < NX; i++)
#define NC(call) check(call, path)

static const double DX = 15e3, DT = 1800, DEPTH = 500, GRAVITY = 0.02, F0 = 7e-5, BETA = 2e-11;
static const double STRESS = 5e-5, DRAG = 5e-8, VISCOSITY = 100;
static const char *NAMES[] = {"h", "u", "v"};

typedef double Grid[NY][NX];
static Grid state[3], wet[3];
static double wind[NY], day;

static void lay_out(void) {
    INSIDE {
        int cape = j > 30 && i > 21 + abs(j - 35), island = hypot(i - 22, j - 9) < 2.5;
        wet[H][j][i] = !cape && !island;
    }
    INSIDE {
        wet[U][j][i] = wet[H][j][i] * wet[H][j][i - 1];
        wet[V][j][i] = wet[H][j][i] * wet[H][j - 1][i];
        wind[j] = -STRESS / DEPTH * cos(2 * M_PI * (j - 0.5) / (NY - 2));
    }
}

/* out = state + dt * (the rates of change at now) */
static void stage(Grid *now, Grid *out, double dt) {
    static Grid east, north, head, spread, curl, q;
    double(*h)[NX] = now[H], (*u)[NX] = now[U], (*v)[NX] = now[V];
    INSIDE {
        east[j][i] = u[j][i] * (h[j][i] + h[j][i - 1]) / 2;
        north[j][i] = v[j][i] * (h[j][i] + h[j - 1][i]) / 2;
        head[j][i] = GRAVITY * h[j][i] + (u[j][i] * u[j][i] + u[j][i + 1] * u[j][i + 1] +
                                          v[j][i] * v[j][i] + v[j + 1][i] * v[j + 1][i]) / 4;
        spread[j][i] = (u[j][i + 1] - u[j][i] + v[j + 1][i] - v[j][i]) * (1 / DX);
        curl[j][i] = (v[j][i] - v[j][i - 1] - u[j][i] + u[j - 1][i]) * (1 / DX) *
                     wet[U][j][i] * wet[U][j - 1][i];
        q[j][i] = (F0 + BETA * DX * (j - NY / 2) + curl[j][i]) * 4 /
                  (h[j][i] + h[j][i - 1] + h[j - 1][i] + h[j - 1][i - 1]);
    }
    INSIDE {
        double dh = (east[j][i] - east[j][i + 1] + north[j][i] - north[j + 1][i]) * (1 / DX);
        double du = (q[j][i] * (north[j][i] + north[j][i - 1]) +
                     q[j + 1][i] * (north[j + 1][i] + north[j + 1][i - 1])) / 4;
        double dv = -(q[j][i] * (east[j][i] + east[j - 1][i]) +
                      q[j][i + 1] * (east[j][i + 1] + east[j - 1][i + 1])) / 4;
        du += (head[j][i - 1] - head[j][i] +
               VISCOSITY * (spread[j][i] - spread[j][i - 1] - curl[j + 1][i] + curl[j][i])) * (1 / DX);
        dv += (head[j - 1][i] - head[j][i] +
               VISCOSITY * (spread[j][i] - spread[j - 1][i] + curl[j][i + 1] - curl[j][i])) * (1 / DX);
        out[H][j][i] = state[H][j][i] + dt * dh;
        out[U][j][i] = state[U][j][i] + dt * wet[U][j][i] * (du + wind[j] - DRAG * u[j][i]);
        out[V][j][i] = state[V][j][i] + dt * wet[V][j][i] * (dv - DRAG * v[j][i]);
    }
}

static void advance(double days) {
    static Grid a[3], b[3];
    long steps = ceil(days * 86400 / DT);
    memcpy(a, state, sizeof a);
    memcpy(b, state, sizeof b);
    for (long n = 0; n < steps; n++) {
        double dt = days * 86400 / steps;
        stage(state, a, dt / 3);
        stage(a, b, dt / 2);
        stage(b, state, dt);
    }
    day += days;
}

static void check(int status, const char *path) {
    if (status == NC_NOERR) return;
    fprintf(stderr, "%s: %s\n", path, nc_strerror(status));
    exit(1);
}

static void read_restart(const char *path) {
    static float stored[3][NY][NX];
    int file, id;
    NC(nc_open(path, NC_NOWRITE, &file));
    NC(nc_inq_varid(file, "time", &id));
    NC(nc_get_var1_double(file, id, (size_t[]){0}, &day));
    for (int k = H; k <= V; k++) {
        NC(nc_inq_varid(file, NAMES[k], &id));
        NC(nc_get_vara_float(file, id, (size_t[]){0, 0, 0}, (size_t[]){1, NY, NX}, stored[k][0]));
    }
    NC(nc_close(file));
    CELLS if (wet[k][j][i]) state[k][j][i] = stored[k][j][i];
}

static void write_restart(const char *path) {
    static float stored[3][NY][NX];
    const char *axes[] = {"time", "y", "x", "y_v", "x_u"}, *units[] = {"m", "m s-1", "m s-1"};
    const size_t sizes[] = {1, NY, NX, NY, NX};
    const float land = NC_FILL_FLOAT;
    int file, dim[5], axis[5], id[3];
    NC(nc_create(path, NC_CLOBBER, &file));
    for (int a = 0; a < 5; a++) {
        const char *unit = a ? "km" : "days since 2000-01-01";
        NC(nc_def_dim(file, axes[a], sizes[a], &dim[a]));
        NC(nc_def_var(file, axes[a], NC_DOUBLE, 1, &dim[a], &axis[a]));
        NC(nc_put_att_text(file, axis[a], "units", strlen(unit), unit));
    }
    for (int k = H; k <= V; k++) {
        int dims[] = {dim[0], dim[k == V ? 3 : 1], dim[k == U ? 4 : 2]};
        NC(nc_def_var(file, NAMES[k], NC_FLOAT, 3, dims, &id[k]));
        NC(nc_put_att_text(file, id[k], "units", strlen(units[k]), units[k]));
        NC(nc_put_att_float(file, id[k], "_FillValue", NC_FLOAT, 1, &land));
    }
    NC(nc_enddef(file));
    for (int a = 0; a < 5; a++)
        for (size_t n = 0; n < sizes[a]; n++) {
            double place = a ? (n - (a < 3 ? 0.5 : 1)) * DX / 1000 : day;
            NC(nc_put_var1_double(file, axis[a], &n, &place));
        }
    CELLS stored[k][j][i] = wet[k][j][i] ? state[k][j][i] : land;
    for (int k = H; k <= V; k++) NC(nc_put_var_float(file, id[k], stored[k][0]));
    NC(nc_close(file));
}

int main(int argc, char **argv) {
    char *end;
    double days = argc == 4 ? strtod(argv[3], &end) : -1;
    if (!(days >= 0) || *end) return fprintf(stderr, "Usage: model IN.nc|rest OUT.nc DAYS\n"), 2;
    lay_out();
    CELLS state[k][j][i] = k == H ? DEPTH : 0;
    if (strcmp(argv[1], "rest")) read_restart(argv[1]);
    advance(days);
    CELLS if (!isfinite(state[k][j][i])) return fprintf(stderr, "%s blew up.\n", argv[1]), 1;
    write_restart(argv[2]);
    return 0;
}
