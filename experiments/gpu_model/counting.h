// Counts what a warp of tests/double/warp.h does. A site is a basic block or a memory access.
//
// In each round the warp is taken to issue a site as often as its busiest lane reaches it. That is the best
// reconvergence that a device could achieve.
enum Access { kLoad, kStore, kAtomic };
enum Total { kSteps, kLines, kSectors, kMisses, kTotals };

extern "C" {
uint64_t by_lanes[GPUQ_SITES], by_warp[GPUQ_SITES], totals[kTotals];
uint64_t own_memory[2];  // where that of the lanes begins and ends
}

static uint64_t step_round;  // in which a step last ended

static uint64_t visit(int site) {
  static struct {
    uint64_t round, visits, most;
    int lane;
  } sites[GPUQ_SITES];
  auto& own = sites[site];
  if (own.round != rounds) own = {rounds, 0, 0, lane};
  if (own.lane != lane) own.lane = lane, own.visits = 0;
  ++by_lanes[site];
  if (++own.visits > own.most) ++own.most, ++by_warp[site];
  return own.visits;
}

// A key that shares its slot with a later one counts again, which errs on the slow side.
static bool is_new(uint64_t first, uint64_t second) {
  static uint64_t slots[1 << 20];
  uint64_t key = (first * 0x9E3779B97F4A7C15ull ^ second) * 0xD6E8FEB86659FD93ull;
  key = (key ^ key >> 32) * 0xD6E8FEB86659FD93ull;
  const bool unseen = slots[key >> 44] != key;
  slots[key >> 44] = key;
  return unseen;
}

// Atomics of one warp take a turn each, even on one line. A sector is 32 bytes, and moves once each way in a step.
static void count_access(int site, uint64_t address, Access access) {
  const uint64_t issue = (rounds * GPUQ_SITES + site) << 24 ^ visit(site);
  totals[kLines] += access == kAtomic || is_new(issue, address >> 7);
  if (address < own_memory[0] || address >= own_memory[1]) return;
  if (access != kLoad) totals[kSectors] += is_new(~step_round, address >> 5 << 1);
  if (access == kStore || !is_new(~step_round, address >> 5 << 1 | 1)) return;
  totals[kSectors] += 1, totals[kMisses] += access == kLoad && is_new(issue, 0);
}

// The stacks of a warp's lanes are interleaved, four bytes at a time. They are taken to stay in the cache.
static void count_on_stack(int site, uint64_t address, int bytes) {
  const uint64_t issue = (rounds * GPUQ_SITES + site) << 24 ^ visit(site);
  totals[kLines] += is_new(issue, (address - (uint64_t)registers) / 4) * ((bytes + 3) / 4);
}

static void count_step() { ++totals[kSteps], step_round = rounds; }
