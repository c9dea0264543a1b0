/* Small loops that would each take PyTorch dozens of calls on the CPU.
 *
 * Each has a twin in PyTorch, which defines what it computes: kernels.py names it, and the tests compare the two.
 * Arrays are contiguous, and allocated by the caller, as is all scratch space. An edge list `index` is (2, edges),
 * and is trusted to be in range. Spinors are (size, count), with size 4 in space and 2 in the plane.
 */

#include <math.h>
#include <stdint.h>
#include <string.h>

typedef int64_t Int;

/* Windows exports only what is marked. Its linker also asks for a module's entry point, though ctypes calls none. */
#ifdef _WIN32
#define KERNEL __declspec(dllexport) Int
__declspec(dllexport) void *PyInit__kernels(void) { return 0; }
#else
#define KERNEL Int
#endif
#ifdef _MSC_VER
#define restrict __restrict
#endif

#define EACH(k, count) for (Int k = 0; k < (count); k++)

/* Also compiled for AVX2, which the loader picks where the CPU has it. It fuses no operations, so results are the same. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#define VECTORISED __attribute__((target_clones("avx2", "default")))
#else
#define VECTORISED
#endif

/* Arrays */

enum { DIGIT_BITS = 11, DIGITS = 1 << DIGIT_BITS };

/* A radix sort of keys that are not negative. It skips the bits in which they all agree. Scratch: count.
 * Each word carries as much of its key as fits above its place, so that most passes read memory in order. */
KERNEL stable_order(const Int *keys, Int count, uint64_t *order, uint64_t *scratch) {
    uint64_t *from = order, *to = scratch;
    Int varying = 0, start[DIGITS + 1], place_bits = 0, carried_from = -64;
    while (count >> place_bits) place_bits++;
    const uint64_t place = ((uint64_t)1 << place_bits) - 1;
    EACH(k, count) order[k] = k, varying |= keys[k] ^ keys[0];
    for (int shift = 0; shift < 63 && varying >> shift; shift += DIGIT_BITS) {
        while (!(varying >> shift & 1)) shift++;
        if (place_bits + shift - carried_from + DIGIT_BITS > 64) {
            carried_from = shift;
            EACH(k, count) from[k] = (uint64_t)keys[from[k] & place] >> shift << place_bits | (from[k] & place);
        }
        Int digit = place_bits + shift - carried_from;
        memset(start, 0, sizeof start);
        EACH(k, count) start[(from[k] >> digit & (DIGITS - 1)) + 1]++;
        EACH(d, DIGITS) start[d + 1] += start[d];
        EACH(k, count) to[start[from[k] >> digit & (DIGITS - 1)]++] = from[k];
        uint64_t *sorted = to;
        to = from, from = sorted;
    }
    EACH(k, count) order[k] = from[k] & place;
    return 0;
}

KERNEL expand_runs(const Int *sizes, Int runs, Int *run, Int *rank) {
    EACH(r, runs) EACH(k, sizes[r]) *run++ = r, *rank++ = k;
    return 0;
}

KERNEL scramble(const Int *keys, Int count, Int salt, Int *out) {
    const uint64_t mask = 0x7FFFFFFF;
    EACH(k, count) {
        uint64_t key = ((uint64_t)keys[k] + 0x3C6EF372 * (uint64_t)(salt + 1)) & mask;
        key = (key ^ key >> 15) * 0x2C1B3C6D & mask;
        key = (key ^ key >> 15) * 0x297A2D39 & mask;
        out[k] = key ^ key >> 15;
    }
    return 0;
}

/* Most weights are zero, and their rows of `table` are never read. Scratch: columns. */
VECTORISED
KERNEL best_column(const double *weights, const double *table, const double *offset, Int count, Int rows, Int columns,
                   double *value, Int *column, double *restrict total) {
    EACH(k, count) {
        memcpy(total, offset, columns * sizeof(double));
        for (Int r = 0; r < rows;) { /* Four rows in each pass. */
            const double *row[4] = {table, table, table, table};
            double weight[4] = {0};
            for (int held = 0; held < 4 && r < rows; r++)
                if (weights[k * rows + r] != 0) weight[held] = weights[k * rows + r], row[held++] = table + r * columns;
            EACH(c, columns)
            total[c] += weight[0] * row[0][c] + weight[1] * row[1][c] + weight[2] * row[2][c] + weight[3] * row[3][c];
        }
        Int best = 0;
        double most = total[0];
        EACH(c, columns) if (total[c] > most) most = total[c], best = c;
        value[k] = most, column[k] = best;
    }
    return 0;
}

/* Graphs */

static Int find_root(Int *parent, Int node) {
    while (parent[node] != node) node = parent[node] = parent[parent[node]];
    return node;
}

/* The lower root becomes the parent, so each set's root is its first node. */
static void unite(Int *parent, Int a, Int b) {
    a = find_root(parent, a), b = find_root(parent, b);
    if (a < b) parent[b] = a; else parent[a] = b;
}

/* Replaces such a forest by the numbers of its sets. Returns how many there are. */
static Int number_sets(Int *parent, Int nodes) {
    Int count = 0;
    EACH(n, nodes) parent[n] = parent[n] == n ? count++ : parent[parent[n]];
    return count;
}

KERNEL components(const Int *index, Int edges, Int nodes, Int *label) {
    EACH(n, nodes) label[n] = n;
    EACH(e, edges) unite(label, index[e], index[edges + e]);
    return number_sets(label, nodes);
}

KERNEL crossing(const Int *index, Int edges, const Int *label, Int *ends, Int *kept) {
    Int count = 0;
    EACH(e, edges) if (label[index[e]] != label[index[edges + e]]) kept[count++] = e;
    EACH(k, count) ends[k] = label[index[kept[k]]], ends[count + k] = label[index[edges + kept[k]]];
    return count;
}

/* Scratch: 2 nodes. Returns the number of edges in `forest`. */
KERNEL spanning_forest(const Int *index, const double *weight, Int edges, Int nodes, Int *forest, Int *scratch) {
    Int *parent = scratch, *best = scratch + nodes, count = 0, before;
    EACH(n, nodes) parent[n] = n;
    do {
        before = count;
        EACH(n, nodes) best[n] = -1, parent[n] = parent[parent[n]];
        EACH(e, edges) {
            Int a = parent[index[e]], b = parent[index[edges + e]];
            if (a == b) continue;
            if (best[a] < 0 || weight[e] >= weight[best[a]]) best[a] = e;
            if (best[b] < 0 || weight[e] >= weight[best[b]]) best[b] = e;
        }
        EACH(n, nodes) {
            Int e = best[n];
            if (e < 0 || find_root(parent, index[e]) == find_root(parent, index[edges + e])) continue;
            unite(parent, index[e], index[edges + e]);
            forest[count++] = e;
        }
    } while (count > before);
    return count;
}

/* Each node's arcs are `arcs[start[n]]` up to `arcs[start[n + 1]]`. Arc e leaves index[e], for e under 2 edges. */
static void list_arcs(const Int *index, Int edges, Int nodes, Int *start, Int *arcs) {
    memset(start, 0, (nodes + 1) * sizeof(Int));
    EACH(a, 2 * edges) start[index[a]]++;
    EACH(n, nodes) start[n + 1] += start[n];
    for (Int a = 2 * edges - 1; a >= 0; a--) arcs[--start[index[a]]] = a;
}

static Int reverse_arc(Int arc, Int edges) { return arc < edges ? arc + edges : arc - edges; }

/* Breadth first. Scratch: 2 nodes + 2 edges + 1. */
KERNEL hops(const Int *index, Int edges, const Int *roots, Int count, Int nodes, double *out, Int *scratch) {
    Int *queue = scratch, *start = queue + nodes, *arcs = start + nodes + 1;
    list_arcs(index, edges, nodes, start, arcs);
    EACH(n, nodes) out[n] = INFINITY;
    EACH(k, count) out[queue[k] = roots[k]] = 0;
    for (Int done = 0; done < count; done++)
        for (Int node = queue[done], k = start[node]; k < start[node + 1]; k++) {
            Int other = index[reverse_arc(arcs[k], edges)];
            if (isinf(out[other])) out[queue[count++] = other] = out[node] + 1;
        }
    return 0;
}

/* Tarjan's depth-first search. Scratch: 5 nodes + 2 edges + 1. */
KERNEL bridges(const Int *index, Int edges, Int nodes, uint8_t *is_bridge, Int *scratch) {
    Int *seen = scratch, *low = seen + nodes, *upward = low + nodes, *next = upward + nodes, *start = next + nodes;
    Int *arcs = start + nodes + 1, time = 0;
    list_arcs(index, edges, nodes, start, arcs);
    EACH(n, nodes) seen[n] = 0, next[n] = start[n], upward[n] = -1;
    EACH(e, edges) is_bridge[e] = 0;
    EACH(root, nodes) {
        if (seen[root]) continue;
        Int node = root;
        seen[node] = low[node] = ++time;
        while (node != root || next[node] < start[node + 1]) {
            if (next[node] == start[node + 1]) {
                Int back = reverse_arc(upward[node], edges), above = index[back];
                if (low[node] > seen[above]) is_bridge[back % edges] = 1;
                if (low[node] < low[above]) low[above] = low[node];
                node = above;
                continue;
            }
            Int arc = arcs[next[node]++], back = reverse_arc(arc, edges), other = index[back];
            if (!seen[other]) {
                node = other, upward[node] = back, seen[node] = low[node] = ++time;
            } else if (arc != upward[node] && seen[other] < low[node]) {
                low[node] = seen[other];
            }
        }
    }
    return 0;
}

/* Scratch: 3 nodes + 2 edges + 1. Returns the number of labels. */
KERNEL merge_strongest(const Int *index, const double *weight, Int edges, Int nodes, Int *label, Int *scratch) {
    Int *start = scratch, *arcs = start + nodes + 1, *chosen = arcs + 2 * edges;
    double *total = (double *)(chosen + nodes);
    list_arcs(index, edges, nodes, start, arcs);
    EACH(n, nodes) total[n] = 0;
    EACH(n, nodes) {
        double most = -1;
        chosen[n] = n;
        for (Int k = start[n]; k < start[n + 1]; k++) total[index[reverse_arc(arcs[k], edges)]] += weight[arcs[k] % edges];
        for (Int k = start[n]; k < start[n + 1]; k++) {
            Int other = index[reverse_arc(arcs[k], edges)];
            if (total[other] > most || (total[other] == most && other > chosen[n])) most = total[other], chosen[n] = other;
        }
        for (Int k = start[n]; k < start[n + 1]; k++) total[index[reverse_arc(arcs[k], edges)]] = 0;
    }
    EACH(n, nodes) label[n] = n;
    EACH(n, nodes) unite(label, n, chosen[n]);
    return number_sets(label, nodes);
}

/* Dense factors */

/* `out` is (2, nodes): the degrees, and the ties. Each anchor is the first node of its component. */
KERNEL degrees_and_ties(const Int *index, const double *weight, Int edges, const Int *component, const Int *anchors,
                        Int count, Int nodes, double *out) {
    double *tie = out + nodes;
    memset(out, 0, 2 * nodes * sizeof(double));
    EACH(e, edges) out[index[e]] += weight[e], out[index[edges + e]] += weight[e];
    EACH(n, nodes) if (out[n] > tie[anchors[component[n]]]) tie[anchors[component[n]]] = out[n];
    EACH(k, count) if (tie[anchors[k]] == 0) tie[anchors[k]] = 1;
    return 0;
}

/* Turns the upper triangles of `count` matrices (size, size) into U, with U'U the matrix. */
VECTORISED
KERNEL cholesky(double *matrices, Int count, Int size) {
    EACH(m, count) EACH(i, size) {
        double *matrix = matrices + m * size * size, *restrict row = matrix + i * size;
        EACH(k, i) {
            const double *restrict above = matrix + k * size, share = above[i];
            for (Int j = i; j < size; j++) row[j] -= share * above[j];
        }
        double scale = 1 / sqrt(row[i]);
        for (Int j = i; j < size; j++) row[j] *= scale;
    }
    return 0;
}

/* Solves U'U x = b in place, for `rhs` (count, columns, size). */
VECTORISED
KERNEL cholesky_solve(const double *restrict factors, Int count, Int columns, Int size, double *restrict rhs) {
    EACH(m, count) EACH(c, columns) {
        const double *upper = factors + m * size * size;
        double *x = rhs + (m * columns + c) * size;
        EACH(i, size) {
            double known = x[i] /= upper[i * size + i];
            for (Int j = i + 1; j < size; j++) x[j] -= upper[i * size + j] * known;
        }
        for (Int i = size - 1; i >= 0; i--) {
            double known = x[i] /= upper[i * size + i];
            EACH(j, i) x[j] -= upper[j * size + i] * known;
        }
    }
    return 0;
}

/* Sparse factors */

enum { PANEL = 16 }; /* Right-hand sides that are solved together, to stay in cache. */

/* Solves (I + L) D (I + L)' x = b for the permuted rows of `rhs` (nodes, columns). L is by columns. Scratch: PANEL nodes. */
KERNEL solve_factored(const Int *start, const Int *row, const double *lower, const double *diagonal, const Int *permutation,
                      const double *rhs, Int nodes, Int columns, double *out, double (*x)[PANEL]) {
    for (Int first = 0; first < columns; first += PANEL) {
        Int width = columns - first < PANEL ? columns - first : PANEL;
        double known[PANEL];
        EACH(n, nodes) EACH(c, PANEL) x[n][c] = c < width ? rhs[permutation[n] * columns + first + c] : 0;
        EACH(n, nodes) {
            EACH(c, PANEL) known[c] = x[n][c];
            for (Int k = start[n]; k < start[n + 1]; k++) {
                double entry = lower[k], *target = x[row[k]];
                EACH(c, PANEL) target[c] -= entry * known[c];
            }
        }
        for (Int n = nodes - 1; n >= 0; n--) {
            EACH(c, PANEL) known[c] = x[n][c] / diagonal[n];
            for (Int k = start[n]; k < start[n + 1]; k++) EACH(c, PANEL) known[c] -= lower[k] * x[row[k]][c];
            EACH(c, PANEL) x[n][c] = known[c];
            EACH(c, width) out[permutation[n] * columns + first + c] = known[c];
        }
    }
    return 0;
}

/* Sums over edges */

/* Adds each of `rows` rows of `values` to the tails' sums, and `sign` times it to the heads'. */
KERNEL scatter_to_ends(const Int *index, const double *values, Int edges, Int nodes, Int rows, Int sign, double *out) {
    memset(out, 0, rows * nodes * sizeof(double));
    EACH(e, edges) EACH(r, rows) {
        out[r * nodes + index[e]] += values[r * edges + e];
        out[r * nodes + index[edges + e]] += sign * values[r * edges + e];
    }
    return 0;
}

KERNEL difference(const Int *index, const double *values, Int edges, Int nodes, Int rows, double *out) {
    EACH(r, rows) EACH(e, edges) out[r * edges + e] = values[r * nodes + index[e]] - values[r * nodes + index[edges + e]];
    return 0;
}

/* Spinors */

typedef struct { double w, x, y, z; } Spinor;

/* In the plane a spinor is a turn about x. */
static inline Spinor load(const double *s, Int size, Int count, Int k) {
    return (Spinor){s[k], s[count + k], size > 2 ? s[2 * count + k] : 0, size > 2 ? s[3 * count + k] : 0};
}

static inline void store(double *s, Int size, Int count, Int k, Spinor q) {
    s[k] = q.w, s[count + k] = q.x;
    if (size > 2) s[2 * count + k] = q.y, s[3 * count + k] = q.z;
}

static inline Spinor inverse(Spinor q) { return (Spinor){q.w, -q.x, -q.y, -q.z}; }

static inline Spinor times(Spinor a, Spinor b) {
    return (Spinor){a.w * b.w - a.x * b.x - a.y * b.y - a.z * b.z, a.w * b.x + a.x * b.w + a.y * b.z - a.z * b.y,
                    a.w * b.y - a.x * b.z + a.y * b.w + a.z * b.x, a.w * b.z + a.x * b.y - a.y * b.x + a.z * b.w};
}

static inline double dot(Spinor a, Spinor b) { return a.w * b.w + a.x * b.x + a.y * b.y + a.z * b.z; }

static inline Spinor along(const double *rot, Int size, Int edges, Int arc) {
    return arc < edges ? load(rot, size, edges, arc) : inverse(load(rot, size, edges, arc - edges));
}

KERNEL multiply(const double *a, const double *b, Int size, Int count, double *restrict out) {
    EACH(k, count) store(out, size, count, k, times(load(a, size, count, k), load(b, size, count, k)));
    return 0;
}

KERNEL turn(const double *step, const double *spinor, Int size, Int count, double *out) {
    EACH(k, count) {
        Spinor v = {0, step[k], size > 2 ? step[count + k] : 0, size > 2 ? step[2 * count + k] : 0};
        double half = sqrt(dot(v, v) / 4 + 1e-32), scale = sin(half) / (2 * half);
        Spinor q = {cos(half), scale * v.x, scale * v.y, scale * v.z};
        store(out, size, count, k, times(q, load(spinor, size, count, k)));
    }
    return 0;
}

KERNEL residual(const double *rotations, const Int *index, const double *measured, Int size, Int nodes, Int edges,
                double *restrict out) {
    EACH(e, edges) {
        Spinor left = times(load(rotations, size, nodes, index[e]), load(measured, size, edges, e));
        store(out, size, edges, e, times(left, inverse(load(rotations, size, nodes, index[edges + e]))));
    }
    return 0;
}

KERNEL along_arcs(const double *spinor, const Int *arcs, Int size, Int edges, Int count, double *restrict out) {
    EACH(k, count) store(out, size, count, k, along(spinor, size, edges, arcs[k]));
    return 0;
}

VECTORISED
KERNEL misfit(const double *spinor, Int size, Int count, double *restrict out) {
    EACH(k, count) {
        Spinor q = load(spinor, size, count, k);
        out[k] = 4 * (q.x * q.x + q.y * q.y + q.z * q.z);
    }
    return 0;
}

/* Breadth first from each tree's first node. Scratch: 3 nodes + 2 edges + 1. */
KERNEL chain_forest(const Int *forest, const double *rot, Int size, Int edges, Int nodes, double *out, Int *scratch) {
    Int *seen = scratch, *queue = seen + nodes, *start = queue + nodes, *arcs = start + nodes + 1, done = 0, queued = 0;
    list_arcs(forest, edges, nodes, start, arcs);
    EACH(n, nodes) seen[n] = 0;
    EACH(root, nodes) {
        if (!seen[root]) store(out, size, nodes, root, (Spinor){1, 0, 0, 0}), seen[root] = 1, queue[queued++] = root;
        for (; done < queued; done++) {
            Int node = queue[done];
            for (Int k = start[node]; k < start[node + 1]; k++) {
                Int arc = arcs[k], other = forest[reverse_arc(arc, edges)];
                if (seen[other]) continue;
                Spinor step = load(rot, size, edges, arc % edges);
                Spinor q = times(load(out, size, nodes, node), arc < edges ? step : inverse(step));
                double unit = 1 / sqrt(dot(q, q));
                store(out, size, nodes, other, (Spinor){q.w * unit, q.x * unit, q.y * unit, q.z * unit});
                seen[other] = 1, queue[queued++] = other;
            }
        }
    }
    return 0;
}

/* Votes */

/* The tails' shares and widths: near, then far. The three fractions share one division. */
static inline double agree(double misfit, double inverse_reach, const double *tails) {
    double scaled = misfit * inverse_reach, core = 1 + scaled * scaled, tail = scaled + tails[1], far = misfit + tails[3];
    double rest = tails[0] * tails[1] * far + tails[2] * tails[3] * tail;
    return ((1 - tails[0] - tails[2]) * tail * far + rest * core) / (core * tail * far);
}

VECTORISED
KERNEL soft_inlier(const double *misfit, const double *reach, const double *tails, Int count, double *restrict out) {
    EACH(k, count) out[k] = agree(misfit[k], 1 / reach[k], tails);
    return 0;
}

/* Scratch: 5 width. */
VECTORISED
KERNEL most_agreed(const double *wanted, const double *weight, const double *reach, const Int *sizes, const double *tails,
                   Int size, Int count, Int runs, Int width, double *out, double *restrict scratch) {
    double *w = scratch, *x = w + width, *y = x + width, *z = y + width, *total = z + width;
    for (Int run = 0, first = 0; run < runs; first += sizes[run++]) {
        Int tried = sizes[run] < width ? sizes[run] : width, best = 0;
        EACH(k, tried) {
            Spinor q = load(wanted, size, count, first + k);
            w[k] = q.w, x[k] = q.x, y[k] = q.y, z[k] = q.z, total[k] = 0;
        }
        EACH(voter, tried) {
            Spinor q = load(wanted, size, count, first + voter);
            double inverse_reach = 1 / reach[first + voter], vote = weight[first + voter];
            EACH(k, tried) {
                double overlap = dot(q, (Spinor){w[k], x[k], y[k], z[k]});
                total[k] += vote * agree(4 - 4 * overlap * overlap, inverse_reach, tails);
            }
        }
        EACH(k, tried) if (total[k] > total[best]) best = k;
        store(out, size, runs, run, tried ? load(wanted, size, count, first + best) : (Spinor){0, 0, 0, 0});
    }
    return 0;
}

/* `sums` is (4, clusters). */
KERNEL count_votes(const double *wanted, const Int *owner, const double *weight, const double *reach, const uint8_t *rejected,
                   const double *proposal, const double *tails, const double *satisfied, Int size, Int count, Int clusters,
                   double *turn, double *votes, double *sums) {
    memset(turn, 0, size * clusters * sizeof(double));
    memset(sums, 0, 4 * clusters * sizeof(double));
    EACH(k, count) {
        double overlap = dot(load(wanted, size, count, k), load(proposal, size, clusters, owner[k]));
        double pull = weight[k] * agree(4 - 4 * overlap * overlap, 0.5 / reach[k], tails);
        EACH(c, size) turn[c * clusters + owner[k]] += pull * pull * ((overlap > 0) - (overlap < 0)) * wanted[c * count + k];
    }
    EACH(k, clusters) {
        Spinor q = load(turn, size, clusters, k), given = load(proposal, size, clusters, k);
        double unit = 1 / sqrt(dot(q, q));
        q = dot(given, given) > 0 ? (Spinor){q.w * unit, q.x * unit, q.y * unit, q.z * unit} : (Spinor){1, 0, 0, 0};
        store(turn, size, clusters, k, q);
    }
    EACH(k, count) {
        Spinor given = load(proposal, size, clusters, owner[k]);
        double overlap = dot(load(wanted, size, count, k), load(turn, size, clusters, owner[k])), *sum = sums + owner[k];
        double score = dot(given, given) > 0 ? agree(4 - 4 * overlap * overlap, 1 / reach[k], tails) : 0;
        sum[0] += votes[k] = weight[k] * score;
        if (rejected[k] && score > *satisfied)
            sum[clusters] += votes[k], sum[2 * clusters]++, sum[3 * clusters] = fmax(sum[3 * clusters], votes[k]);
    }
    return 0;
}

/* Cycles */

static inline Spinor walk(const double *rot, Int size, Int edges, const Int *walks, Int count, Int k) {
    Spinor out = along(rot, size, edges, walks[count + k]);
    return walks[k] == 2 * edges ? out : times(inverse(along(rot, size, edges, walks[k])), out);
}

KERNEL walk_misfit(const double *rot, const Int *walks, const Int *pairs, Int size, Int edges, Int count, Int cycles,
                   double *out, Spinor *scratch) {
    EACH(k, count) scratch[k] = walk(rot, size, edges, walks, count, k);
    EACH(k, cycles) {
        Spinor q = times(inverse(scratch[pairs[k]]), scratch[pairs[cycles + k]]);
        out[k] = 4 * (q.x * q.x + q.y * q.y + q.z * q.z);
    }
    return 0;
}

/* Triangles. `arcs` is (3, count): a to b, b to c, and a to c. */

/* Fills rows of `room` entries, and returns how many triangles there are, even if that is more. Scratch: nodes + 1. */
KERNEL close_wedges(const Int *sorted, const Int *tail, const Int *head, Int edges, Int nodes, Int room, Int *arcs,
                    Int *scratch) {
    Int *start = scratch, count = 0;
    memset(start, 0, (nodes + 1) * sizeof(Int));
    EACH(e, edges) start[tail[e] + 1]++;
    EACH(n, nodes) start[n + 1] += start[n];
    EACH(first, edges) {
        Int middle = head[first], end = start[tail[first] + 1], third = start[middle], last = start[middle + 1];
        for (Int second = first + 1; second < end && third < last; second++) {
            while (third < last && head[third] < head[second]) third++;
            for (Int k = third; k < last && head[k] == head[second]; k++, count++) {
                if (count >= room) continue;
                arcs[count] = sorted[first], arcs[room + count] = sorted[k], arcs[2 * room + count] = sorted[second];
            }
        }
    }
    return count;
}

KERNEL rotation_closure(const double *rot, const Int *arcs, Int size, Int edges, Int count, double *out) {
    EACH(t, count) {
        Spinor two_sides = times(along(rot, size, edges, arcs[t]), along(rot, size, edges, arcs[count + t]));
        double overlap = dot(two_sides, along(rot, size, edges, arcs[2 * count + t]));
        out[t] = overlap * overlap < 1 ? 4 - 4 * overlap * overlap : 0;
    }
    return 0;
}

/* `pose` is (2 edges, 3, 4), by arc. How far the arc `side` from the end of `one` misses the end of `two`, squared. */
static inline double corner_miss(const double *pose, Int one, Int side, Int two) {
    const double *p = pose + 12 * one, *s = pose + 12 * side, *q = pose + 12 * two;
    double total = 0;
    for (int row = 0; row < 12; row += 4) {
        double miss = p[row] * s[3] + p[row + 1] * s[7] + p[row + 2] * s[11] + p[row + 3] - q[row + 3];
        total += miss * miss;
    }
    return total;
}

KERNEL translation_closure(const double *pose, const Int *arcs, Int edges, Int count, double *out) {
    EACH(t, count) {
        Int ab = arcs[t], bc = arcs[count + t], ac = arcs[2 * count + t];
        Int ba = reverse_arc(ab, edges), cb = reverse_arc(bc, edges), ca = reverse_arc(ac, edges);
        out[t] = (corner_miss(pose, ab, bc, ac) + corner_miss(pose, ac, cb, ab) + corner_miss(pose, ba, ac, bc) +
                  corner_miss(pose, bc, ca, ba) + corner_miss(pose, ca, ab, cb) + corner_miss(pose, cb, ba, ca)) / 6;
    }
    return 0;
}

KERNEL common_neighbours(const Int *sides, const double *nearness, const double *closure, Int edges, Int count, double *out) {
    memset(out, 0, 2 * edges * sizeof(double));
    EACH(t, count) EACH(k, 3) {
        double a = nearness[sides[(k + 1) % 3 * count + t]], b = nearness[sides[(k + 2) % 3 * count + t]];
        double common = a < b ? a : b;
        out[sides[k * count + t]] += common, out[edges + sides[k * count + t]] += common * closure[t];
    }
    return 0;
}
