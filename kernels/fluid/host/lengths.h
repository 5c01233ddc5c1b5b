// Quantiles, each from a table of its own, without the rounding of whole lengths.
#pragma once
#include "table.h"

constexpr int kMostLengths = 64;

struct Lengths {
  alignas(64) double uniforms[kMostLengths], values[kMostLengths];

  template <class TableAt>
  GPUQ_OUTLINE void evaluate(i64 count, TableAt table_at) {
    const double* rows[kMostLengths + kRegisterWidth];
    GPUQ_ROLLED
    for (i64 at = 0; at < count; ++at) {
      const Table& table = *table_at(at);
      const double uniform = uniforms[at];
      const bool direct = uniform >= table.direct_low && uniform < table.direct_high;
      rows[at] = direct ? table.rows.data() + 8 * ((bits_of(uniform) >> 48) - table.first_bucket)
                        : table.row(table.shortcuts.data(), table.rows.data(), table.bucket(uniform), uniform);
    }
    for (int i = 1; i < kRegisterWidth; ++i) rows[count + i - 1] = rows[0];
    GPUQ_ROLLED
    for (i64 start = 0; start < count; start += kRegisterWidth) {
      Reals columns[8];
      transpose(rows + start, columns);
      *(Reals*)(values + start) = Table::quintic<Reals>(columns, *(const Reals*)(uniforms + start));
    }
  }
};
