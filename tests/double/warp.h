// Runs translated PTX a warp at a time. A thread is a chain of parts, each of which returns the next.
//
// The lanes run one after another until each has reached an instruction at which they meet. Their order changes from
// one meeting to the next, so a lane that reads what another writes, with no meeting between, gets a wrong result.
#include <cstdint>
#include <cstdio>
#include <cstdlib>

using Register = uint64_t;
constexpr int kWarp = 32;
enum Stop { kNone, kMeeting, kPause };

static Register* registers;  // of the lane that runs
static int lane;
static Stop stop;
static uint32_t posted[kWarp], met[kWarp];
static uint64_t rounds;  // in each, every lane runs until it stops

static uint32_t ballot() {
  uint32_t votes = 0;
  for (int i = 0; i < kWarp; ++i) votes |= (met[i] & 1) << i;
  return votes;
}

// `files` has `words` for each lane; `begin(lane)` sets a lane's registers, and returns its first part.
template <class Begin>
static void run_warp(Register* files, size_t words, int lanes, Begin begin) {
  void* parts[kWarp] = {};
  for (int i = 0; i < lanes; ++i) registers = files + i * words, parts[i] = begin(i);
  for (bool running = true; running;) {
    const int order = ++rounds * 0x9E3779B97F4A7C15ull >> 59;
    bool meets = false;
    running = false;
    for (int i = 0; i < kWarp; ++i) {
      lane = i ^ order, registers = files + lane * words, stop = kNone;
      void* part = parts[lane];
      while (part && !stop) part = ((void* (*)())part)();
      parts[lane] = part, running |= part != nullptr, meets |= stop == kMeeting;
    }
    for (int i = 0; meets && i < kWarp; ++i) {
      if (parts[i] != parts[0]) fputs("the lanes of a warp did not all reach one meeting\n", stderr), _Exit(70);
      met[i] = posted[i];
    }
  }
}
