#pragma once

#include <array>
#include <cstddef>

#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/detail/base/platform.hpp"

#if defined(__SANITIZE_ADDRESS__)
#define SPECSYNC_DETAIL_ASAN
#elif defined(__has_feature)
#if __has_feature(address_sanitizer)
#define SPECSYNC_DETAIL_ASAN
#endif
#endif

#ifdef SPECSYNC_DETAIL_ASAN
#include <sanitizer/asan_interface.h>
#endif

namespace specsync::detail {

inline constexpr std::size_t cache_line = 64;

// AddressSanitizer sees only whole allocations, so it is told which of their bytes are in use.
#ifdef SPECSYNC_DETAIL_ASAN
inline constexpr std::size_t red_zone = 4 * cache_line;
inline void poison(const void* start, std::size_t bytes) {
  ASAN_POISON_MEMORY_REGION(start, bytes);
}
inline void unpoison(const void* start, std::size_t bytes) {
  ASAN_UNPOISON_MEMORY_REGION(start, bytes);
}
#else
inline constexpr std::size_t red_zone = 0;
inline void poison(const void* /*start*/, std::size_t /*bytes*/) {}
inline void unpoison(const void* /*start*/, std::size_t /*bytes*/) {}
#endif

/// One stretch of huge pages for a call's buffers of middling size, each of which would otherwise
/// fault in many small pages. It serves one thread, and must outlive the buffers.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena() {
    assert(count_ == 0);
    if (memory_ != nullptr) unpoison(memory_, capacity);
    free_huge_pages(memory_);
  }

  /// The first gap that fits, or null if the heap should serve instead.
  void* take(std::size_t bytes) {
    if (bytes < smallest || bytes > capacity / 2 || count_ == taken_.size()) return nullptr;
    if (memory_ == nullptr) {
      memory_ = static_cast<char*>(allocate_huge_pages(capacity));
      poison(memory_, capacity);
    }
    const std::size_t length = round_up(bytes, cache_line) + red_zone;
    std::size_t start = 0;
    std::size_t next = 0;
    for (; next < count_ && start + length > taken_[next].begin; ++next) start = taken_[next].end;
    if (start + length > capacity) return nullptr;
    for (std::size_t k = count_++; k > next; --k) taken_[k] = taken_[k - 1];
    taken_[next] = {start, start + length};
    unpoison(memory_ + start, bytes);
    return memory_ + start;
  }

  /// False if `start` is not from take().
  bool release(const void* start) {
    std::size_t k = 0;
    while (k < count_ && memory_ + taken_[k].begin != start) ++k;
    if (k == count_) return false;
    poison(start, taken_[k].end - taken_[k].begin);
    for (--count_; k < count_; ++k) taken_[k] = taken_[k + 1];
    return true;
  }

 private:
  struct Span {
    std::size_t begin;
    std::size_t end;
  };

  /// Enough for some 50,000 poses. Pages that are never touched cost nothing.
  static constexpr std::size_t capacity = 32 * huge_page;
  /// The heap serves less than half a small page from memory that it has touched already.
  static constexpr std::size_t smallest = 2048;
  /// The spans are searched one by one, so their list is kept short.
  static constexpr std::size_t max_buffers = 128;

  char* memory_ = nullptr;
  std::array<Span, max_buffers> taken_{};  ///< in ascending order
  std::size_t count_ = 0;
};

}  // namespace specsync::detail
