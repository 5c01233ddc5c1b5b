// Runs one lane as a program of its own, for the sanitizers. Reads a job, a block, the plan's size and the plan; writes
// outcomes, then their sums.
#include <cstdio>
#include <vector>

#include "host.cpp"

int main() {
  constexpr u64 kBlockWords = 8;  // so the plan is aligned
  Job job;
  Block block;
  u64 words, counters[2] = {0, 0};
  if (fread(&job, sizeof job, 1, stdin) + fread(&block, sizeof block, 1, stdin) + fread(&words, 8, 1, stdin) != 3)
    return 2;
  std::vector<double> input(kBlockWords + words), memory(job.lane_words);
  std::vector<Outcome> outcomes(block.count);
  if (fread(&input[kBlockWords], 8, words, stdin) != words) return 2;
  *(Block*)input.data() = block;
  for (; counters[1] < block.count; job.resumes = 1)
    run_one_lane((Block*)input.data(), &job, memory.data(), counters, outcomes.data());
  fwrite(outcomes.data(), sizeof(Outcome), block.count, stdout);
  const Sums sums = sum_block(block, outcomes.data());
  return fwrite(&sums, sizeof sums, 1, stdout) != 1;
}
