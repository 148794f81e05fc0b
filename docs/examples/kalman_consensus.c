/* Olfati-Saber's Kalman-consensus filter, as a command for filterbed. It needs no library:
 *
 *     cc -O2 -o kalman_consensus kalman_consensus.c -lm
 */
#define _POSIX_C_SOURCE 200809L /* for getline */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_STATES = 32, MOST_ENTRIES = MOST_STATES * MOST_STATES };

/* Reading JSON. A value is a pointer to its first character; filterbed puts no space between values. */

static const char *end_of(const char *at) {
    for (int depth = 0; *at && (depth > 0 || !strchr(",:]}", *at)); at++) {
        if (*at == '"') {
            for (at++; *at != '"'; at++) at += *at == '\\';
        }
        depth += (*at == '[' || *at == '{') - (*at == ']' || *at == '}');
    }
    return at;
}

/* The items of a list, or the keys of an object; NULL after the last. */
static const char *first(const char *list) { return strchr("]}", list[1]) ? NULL : list + 1; }

static const char *next(const char *item) {
    item = end_of(item);
    return *item == ',' ? item + 1 : NULL;
}

static const char *member(const char *object, const char *name) {
    size_t length = strlen(name);
    for (const char *key = first(object); key; key = next(end_of(key) + 1)) {
        if (!strncmp(key + 1, name, length) && key[length + 1] == '"') return end_of(key) + 1;
    }
    return NULL;
}

static double number(const char *value) { return *value == 'n' ? NAN : strtod(value, NULL); }

/* Adds a number, a vector, or a matrix row by row. Returns how many entries it has. */
static int add_to(double *sum, const char *value) {
    if (*value != '[') {
        *sum += number(value);
        return 1;
    }
    int count = 0;
    for (const char *item = first(value); item; item = next(item)) count += add_to(sum + count, item);
    return count;
}

/* Writing JSON */

static void print_vector(int n, const double *vector) {
    for (int i = 0; i < n; i++) printf("%c%.17g", i ? ',' : '[', vector[i]);
    putchar(']');
}

static void print_matrix(int n, const double *matrix) {
    for (int row = 0; row < n; row++) {
        putchar(row ? ',' : '[');
        print_vector(n, matrix + row * n);
    }
    putchar(']');
}

/* The filter */

/* In place, by Gauss-Jordan. A positive definite matrix needs no pivoting. */
static void invert(int n, double *A) {
    for (int i = 0; i < n; i++) {
        double pivot = A[i * n + i];
        A[i * n + i] = 1;
        for (int j = 0; j < n; j++) A[i * n + j] /= pivot;
        for (int row = 0; row < n; row++) {
            if (row == i) continue;
            double factor = A[row * n + i];
            A[row * n + i] = 0;
            for (int j = 0; j < n; j++) A[row * n + j] -= factor * A[i * n + j];
        }
    }
}

/* y += factor A x */
static void add_product(int n, double *y, double factor, const double *A, const double *x) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) y[i] += factor * A[i * n + j] * x[j];
    }
}

static void update(const char *call, int n, double epsilon, double *x, const double *P, double *u, double *U) {
    double disagreement[MOST_STATES] = {0}, M[MOST_ENTRIES], squares = 0;
    double k = number(member(call, "k"));
    for (const char *packet = first(member(call, "packets")); packet; packet = next(packet)) {
        if (number(member(packet, "sent")) != k || *member(packet, "repeat") == 't') continue;
        const char *fields = member(packet, "fields");
        add_to(u, member(fields, "u"));
        add_to(U, member(fields, "U"));
        add_to(disagreement, member(fields, "prediction"));
        for (int i = 0; i < n; i++) disagreement[i] -= x[i];
    }

    memcpy(M, P, n * n * sizeof *P); /* M = (P⁻¹ + U)⁻¹ */
    invert(n, M);
    for (int i = 0; i < n * n; i++) M[i] += U[i];
    invert(n, M);

    for (int i = 0; i < n * n; i++) squares += P[i] * P[i];
    add_product(n, u, -1, U, x); /* x + M (u - U x) + gain P disagreement */
    add_product(n, x, 1, M, u);
    add_product(n, x, epsilon / (1 + sqrt(squares)), P, disagreement);

    printf("{\"x\":");
    print_vector(n, x);
    printf(",\"P\":");
    print_matrix(n, M);
    puts("}");
}

static void message(int n, const double *x, const double *u, const double *U) {
    printf("{\"send\":{\"prediction\":");
    print_vector(n, x);
    printf(",\"u\":");
    print_vector(n, u);
    printf(",\"U\":");
    print_matrix(n, U);
    puts("}}");
}

int main(void) {
    char *call = NULL;
    size_t room = 0;
    int n = 0;
    double epsilon = 0.1; /* how hard a node pulls toward its neighbours */
    while (getline(&call, &room, stdin) > 0) {
        const char *kind = member(call, "call");
        if (!strncmp(kind, "\"setup\"", 7)) {
            for (const char *state = first(member(call, "states")); state; state = next(state)) n++;
            const char *given = member(member(call, "options"), "epsilon");
            if (given && sscanf(given, "%lf", &epsilon) != 1) {
                puts("{\"error\":\"epsilon must be a number\"}");
            } else if (n > MOST_STATES) {
                puts("{\"error\":\"too many states\"}");
            } else {
                puts("{\"options\":[\"epsilon\"]}");
            }
        } else {
            double x[MOST_STATES] = {0}, P[MOST_ENTRIES] = {0}, u[MOST_STATES] = {0}, U[MOST_ENTRIES] = {0};
            add_to(x, member(call, "x"));
            add_to(P, member(call, "P"));
            add_to(u, member(call, "u"));
            add_to(U, member(call, "U"));
            if (!strncmp(kind, "\"message\"", 9)) {
                message(n, x, u, U);
            } else {
                update(call, n, epsilon, x, P, u, U);
            }
        }
        fflush(stdout);
    }
    free(call);
    return 0;
}
