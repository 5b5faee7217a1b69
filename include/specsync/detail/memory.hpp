#pragma once

#include <Eigen/Core>
#include <cstddef>
#include <cstdint>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace specsync::detail {

/// Asks for huge pages under memory that is about to be filled. On large graphs, faulting in small
/// pages one by one costs as much as the arithmetic.
inline void prefer_huge_pages([[maybe_unused]] const void* start,
                              [[maybe_unused]] std::size_t bytes) {
#if defined(__linux__) && defined(MADV_HUGEPAGE)
  constexpr std::size_t page = std::size_t{1} << 21U;
  const std::size_t lead = (page - reinterpret_cast<std::uintptr_t>(start) % page) % page;
  if (bytes < lead + page) return;
  madvise(static_cast<char*>(const_cast<void*>(start)) + lead, (bytes - lead) / page * page,
          MADV_HUGEPAGE);
#endif
}

template <class Container>
void reserve_large(Container& container, std::size_t count) {
  container.reserve(count);
  prefer_huge_pages(container.data(), count * sizeof(*container.data()));
}

/// Uninitialized numbers that start on a cache line, so that no block straddles two needlessly.
class Buffer {
 public:
  /// The contents are lost if it has to grow.
  double* ensure(Eigen::Index count) {
    if (storage_.size() < count + slack) {
      storage_.resize(count + slack);
      prefer_huge_pages(storage_.data(), sizeof(double) * static_cast<std::size_t>(count));
      const std::size_t address = reinterpret_cast<std::uintptr_t>(storage_.data());
      start_ = storage_.data() + (line - address % line) % line / sizeof(double);
    }
    return start_;
  }

  double* data() const { return start_; }

  Buffer() = default;
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() = default;

 private:
  static constexpr std::size_t line = 64;
  static constexpr Eigen::Index slack = line / sizeof(double);

  Eigen::VectorXd storage_;
  double* start_ = nullptr;
};

}  // namespace specsync::detail
