/* The greedy aggregation of Vanek, Mandel and Brezina, Computing 56 (1996). */

#include <stdint.h>

#define LINKS(k, node) for (int64_t k = starts[node]; k < starts[(node) + 1]; k++)

/* Label the nodes of a graph of strong links. The labels come as -1, which a lone node keeps.

A node whose neighbours are all unlabelled founds an aggregate with them. Each node that is left
joins its strongest neighbour's. */
void aggregate(int64_t size, const int64_t *starts, const int64_t *columns, const double *strengths,
               int64_t *labels) {
  int64_t count = 0;
  for (int64_t node = 0; node < size; node++) {
    int apart = labels[node] < 0 && starts[node] < starts[node + 1];
    LINKS(k, node) apart &= labels[columns[k]] < 0;
    if (!apart) continue;
    LINKS(k, node) labels[columns[k]] = count;
    labels[node] = count++;
  }
  /* Those that join are marked below -1 at first, so that no other joins through them. */
  for (int64_t node = 0; node < size; node++) {
    double strongest = 0;
    if (labels[node] != -1) continue;
    LINKS(k, node) if (labels[columns[k]] >= 0 && strengths[k] > strongest) {
      strongest = strengths[k];
      labels[node] = -2 - labels[columns[k]];
    }
  }
  for (int64_t node = 0; node < size; node++)
    if (labels[node] < -1) labels[node] = -2 - labels[node];
}
