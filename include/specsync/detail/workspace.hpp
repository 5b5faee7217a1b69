#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <new>
#include <utility>
#include <vector>

#include "specsync/detail/huge_pages.hpp"

namespace specsync::detail {

/// While it lives, its thread's workspaces of middling size share one stretch of huge pages, where
/// each alone would fault in many small ones. Those workspaces must not outlive it.
class Arena {
 public:
  static constexpr std::size_t cache_line = 64;

  /// An arena that is not `open` holds nothing, and hides the one before it.
  explicit Arena(bool open) : outer_(std::exchange(innermost, open ? this : nullptr)) {}
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena() {
    innermost = outer_;
    free_huge_pages(memory_);
  }

  static Arena* current() { return innermost; }

  /// The first gap that fits, or null if the heap should serve instead.
  void* take(std::size_t bytes) {
    if (bytes < smallest || bytes > capacity / 2 || taken_.size() == max_taken) return nullptr;
    if (memory_ == nullptr) memory_ = static_cast<char*>(allocate_huge_pages(capacity));
    std::size_t start = 0;
    auto next = taken_.begin();
    for (; next != taken_.end() && start + bytes > next->begin; ++next) start = next->end;
    if (start + bytes > capacity) return nullptr;
    taken_.insert(next, {start, start + round_up(bytes, cache_line)});
    return memory_ + start;
  }

  /// False if `start` is not from take().
  bool release(const void* start) {
    const auto found = std::find_if(taken_.begin(), taken_.end(), [&](const Span& span) {
      return memory_ + span.begin == start;
    });
    if (found == taken_.end()) return false;
    taken_.erase(found);
    return true;
  }

 private:
  struct Span {
    std::size_t begin;
    std::size_t end;
  };

  static constexpr std::size_t capacity = 8 * huge_page;
  static constexpr std::size_t smallest = 2048;
  static constexpr std::size_t max_taken = 128;  // keeps the searches short
  static inline thread_local Arena* innermost = nullptr;

  Arena* outer_;
  char* memory_ = nullptr;
  std::vector<Span> taken_;  ///< in ascending order
};

/// Starts an array on a cache line: in the arena, or if it is large on huge pages of its own.
template <class T>
struct WorkspaceAllocator {
  using value_type = T;

  WorkspaceAllocator() = default;
  template <class Other>
  explicit WorkspaceAllocator(const WorkspaceAllocator<Other>& /*stateless*/) {}

  T* allocate(std::size_t count) {
    if (count > PTRDIFF_MAX / 2 / sizeof(T)) throw std::bad_alloc();
    const std::size_t bytes = count * sizeof(T);
    void* start = Arena::current() != nullptr ? Arena::current()->take(bytes) : nullptr;
    if (start == nullptr) {
      start = is_large(count) ? allocate_huge_pages(bytes) : ::operator new(bytes, on_cache_line);
    }
    return static_cast<T*>(start);
  }

  void deallocate(T* start, std::size_t count) {
    if (Arena::current() != nullptr && Arena::current()->release(start)) return;
    if (is_large(count)) return free_huge_pages(start);
    ::operator delete(start, on_cache_line);
  }

  template <class Element>
  void construct(Element* place) {
    ::new (static_cast<void*>(place)) Element;
  }

  bool operator==(const WorkspaceAllocator& /*stateless*/) const { return true; }
  bool operator!=(const WorkspaceAllocator& /*stateless*/) const { return false; }

 private:
  static constexpr std::align_val_t on_cache_line{Arena::cache_line};
  static bool is_large(std::size_t count) { return count * sizeof(T) >= huge_page / 2; }
};

/// A solver's array. Unlike std::vector it leaves numbers uninitialized unless given a value.
template <class T>
using Workspace = std::vector<T, WorkspaceAllocator<T>>;

}  // namespace specsync::detail
