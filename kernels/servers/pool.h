// Several servers with small jobs as a fluid. Twin of gpuq/families/servers/pool.py.
//
// The servers that large jobs hold are in a heap. The others form a pool and share the fluid, so they all fall free at
// one `level`, which is never before now. A held server joins the pool when the level reaches it.
#pragma once
#include "servers/free_times.h"

struct Pool {
  double level;
  int held;

  // Lets fluid come at the rate `load` for a `span` of time. Leaves at least one server in the pool.
  GPUQ_INLINE void flow(double* heap, int servers, double now, double span, double load) {
    for (; held > 0; --held, replace_earliest(heap, held, heap[held])) {
      const double room = (heap[0] - level) * (servers - held);
      const double until = greater(lesser(room > 0 ? room / load : 0, heap[0] - now), 0.0);
      if (until > span) break;
      now += until, span -= until, level = heap[0];
    }
    level = greater(level + load * span / (servers - held), now + span);
  }

  GPUQ_INLINE double earliest(const double* heap, int servers) const { return held < servers ? level : heap[0]; }

  // Adds so much fluid at once.
  GPUQ_INLINE void pour(double* heap, int servers, double work) {
    for (; held > 0; --held, replace_earliest(heap, held, heap[held])) {
      const double room = (heap[0] - level) * (servers - held);
      if (room > work) break;
      work -= room, level = heap[0];
    }
    level += work / (servers - held);
  }

  GPUQ_INLINE void take(double* heap, double size) { add_time(heap, held++, level + size); }

  // Leaves all servers in the heap. Some of the pool's, but never the first, have the rest of a small job to do.
  GPUQ_INLINE void dissolve(double* heap, int servers, i64 small_jobs, double rest) {
    for (int rank = 0; held < servers; ++rank) take(heap, rank > 0 && rank <= small_jobs ? rest : 0);
  }
};
