#pragma once

#include <algorithm>

#include "specsync/detail/base/platform.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace specsync::detail {

struct Chunk {
  Index number;
  Index begin;
  Index end;
};

/// A few blocks of this many columns fit the second-level cache.
inline constexpr Index chunk_length = 4096;

inline Index chunk_count(Index size) { return (size + chunk_length - 1) / chunk_length; }

/// Runs `body`, which must not throw, over [0, size). The chunks do not depend on the number of
/// threads, so neither does a sum that is added up chunk by chunk.
template <class Body>
void for_each_chunk(Index size, [[maybe_unused]] int threads, const Body& body) {
  const Index chunks = chunk_count(size);
  const auto run = [&](Index k) {
    body(Chunk{k, k * chunk_length, std::min(size, (k + 1) * chunk_length)});
  };
#ifdef _OPENMP
  constexpr Index chunks_worth_a_thread = 8;  // fewer take less time than waking one
  const int limit = threads > 0 ? std::min(threads, omp_get_num_procs()) : omp_get_max_threads();
  const int team = static_cast<int>(std::min<Index>(limit, chunks / chunks_worth_a_thread));
  if (team > 1) {
#pragma omp parallel for schedule(static) num_threads(team)
    for (Index k = 0; k < chunks; ++k) run(k);
    return;
  }
#endif
  for (Index k = 0; k < chunks; ++k) run(k);
}

}  // namespace specsync::detail
