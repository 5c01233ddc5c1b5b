// Runs one lane as a program of its own, for the sanitizers. Reads a job, the plan's size and the plan; writes
// outcomes.
#include <cstdio>
#include <vector>

#include "host.cpp"

int main() {
  Job job;
  u64 words, counters[2] = {0, 0};
  if (fread(&job, sizeof job, 1, stdin) != 1 || fread(&words, 8, 1, stdin) != 1) return 2;
  std::vector<double> plan(words), memory(job.lane_words);
  std::vector<Outcome> outcomes(job.count);
  if (fread(plan.data(), 8, words, stdin) != words) return 2;
  while (counters[1] < job.count)
    run_one_lane((const GPUQ_KERNEL::Plan*)plan.data(), &job, memory.data(), counters, outcomes.data());
  return fwrite(outcomes.data(), sizeof(Outcome), job.count, stdout) != job.count;
}
