// A lane, or a team of them, runs replications one after another, taking the next when it finishes one, and can stop
// between any two steps. That keeps a warp busy whatever the paths' lengths, and every launch short.
#pragma once
#include "blocks.h"
#include "rooms.h"
#include GPUQ_HEADER

#ifndef GPUQ_MARK_STEP
#define GPUQ_MARK_STEP  // the GPU model defines it, to cut a trace into steps
#endif

// Replication i of block b has the position b * kBlockSize + i.
struct Job {
  u64 limit;       // no position at or beyond this is taken
  u64 grain;       // positions taken at a time; it divides kBlockSize
  u64 budget;      // steps a lane may run in this launch
  u64 lane_words;  // its memory: a Lane, then scratch
  u64 resumes;     // whether an earlier launch left a Lane there
  Rooms rooms;
};

template <class Kernel>
struct Lane {
  u32 next, end, running;
  Kernel kernel;

  GPUQ_INLINE bool take(const Block* blocks, const Job& job, u64* counter) {
    while (next >= end) {
      const u64 taken = team::from(0, team::leads() ? fetch_add(counter, job.grain) : 0), block = taken / kBlockSize;
      if (taken >= job.limit) return false;
      next = (u32)taken;
      end = (u32)lesser(taken + job.grain, block * kBlockSize + blocks[block].count);
    }
    return true;
  }
};

// counters[0] is the next position to take, counters[1] the number of replications finished.
template <class Kernel>
GPUQ_INLINE void run_lane(const Block* GPUQ_RESTRICT blocks, const Job& job, double* memory, u64* counters,
                          Outcome* outcomes) {
  const auto own = [&] { return (Lane<Kernel>*)(memory + team::index() * job.lane_words); };
  Lane<Kernel> lane = *own();
  if (!job.resumes) lane.next = lane.end = lane.running = 0;
  u32 finished = 0;
  for (u32 steps = (u32)job.budget; steps && (lane.running || lane.take(blocks, job, counters));) {
    const Block& block = blocks[lane.next / kBlockSize];
    const auto& plan = *(const typename Kernel::Plan*)((const char*)blocks + block.plan);
    const Random random = {block.key, block.first + lane.next % kBlockSize};
    double* scratch = (double*)own() + (sizeof(lane) + 7) / 8;
#ifdef GPUQ_WARP
    if (!lane.running) lane.kernel.start(scratch, (double*)own() + job.lane_words, job.rooms);
#else
    if (!lane.running) lane.kernel.start(plan, random, scratch);
#endif
    do {  // a GPU goes round the outer loop, so that lanes which start a replication rejoin their warp at once
      Outcome outcome = {};
      lane.running = !lane.kernel.step(plan, random, scratch, outcome);
      if (!lane.running && team::leads())
        outcomes[blocks[afresh(lane.next) / kBlockSize].offset + lane.next % kBlockSize] = outcome;
    } while (--steps && kVectorWidth > 1 && lane.running);
    lane.next += !lane.running;
    finished += !lane.running;
    GPUQ_MARK_STEP
  }
  team::lead([&] {
    Lane<Kernel>& kept = *own();
    kept.next = lane.next, kept.end = lane.end, kept.running = lane.running, kept.kernel = lane.kernel;
    if (finished) fetch_add(counters + 1, finished);
  });
}

static_assert(sizeof(Lane<GPUQ_KERNEL>) <= 8 * (40 + 2 * kVectorWidth), "see lane_words in gpuq/backends/lanes.py");
