#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>
#include <utility>

#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/detail/base/platform.hpp"

namespace specsync::detail {

inline constexpr std::size_t cache_line = 64;

/// One stretch of huge pages for a call's buffers of middling size, each of which would otherwise
/// fault in many small pages. It serves one thread, and must outlive the buffers.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  Arena& operator=(const Arena&) = delete;
  ~Arena() {
    assert(count_ == 0);
    free_huge_pages(memory_);
  }

  /// The first gap that fits, or null if the heap should serve instead.
  void* take(std::size_t bytes) {
    if (bytes < smallest || bytes > capacity / 2 || count_ == taken_.size()) return nullptr;
    if (memory_ == nullptr) memory_ = static_cast<char*>(allocate_huge_pages(capacity));
    std::size_t start = 0;
    std::size_t next = 0;
    for (; next < count_ && start + bytes > taken_[next].begin; ++next) start = taken_[next].end;
    if (start + bytes > capacity) return nullptr;
    for (std::size_t k = count_++; k > next; --k) taken_[k] = taken_[k - 1];
    taken_[next] = {start, start + round_up(bytes, cache_line)};
    return memory_ + start;
  }

  /// False if `start` is not from take().
  bool release(const void* start) {
    std::size_t k = 0;
    while (k < count_ && memory_ + taken_[k].begin != start) ++k;
    if (k == count_) return false;
    for (--count_; k < count_; ++k) taken_[k] = taken_[k + 1];
    return true;
  }

 private:
  struct Span {
    std::size_t begin;
    std::size_t end;
  };

  static constexpr std::size_t capacity = 32 * huge_page;
  static constexpr std::size_t smallest = 2048;

  char* memory_ = nullptr;
  std::array<Span, 128> taken_{};  ///< in ascending order
  std::size_t count_ = 0;
};

/// Bytes that start on a cache line: in the arena if there is one, else on the heap.
class Storage {
 public:
  Storage() = default;
  SPECSYNC_DETAIL_COLD Storage(std::size_t bytes, Arena* arena) : bytes_(bytes), arena_(arena) {
    if (arena != nullptr) start_ = arena->take(bytes);
    if (start_ != nullptr || bytes == 0) return;
    start_ = is_large() ? allocate_huge_pages(bytes) : ::operator new(bytes, on_cache_line);
  }
  SPECSYNC_DETAIL_COLD Storage(const Storage& other) : Storage(other.bytes_, other.arena_) {
    if (bytes_ > 0) std::memcpy(start_, other.start_, bytes_);
  }
  Storage(Storage&& other) noexcept { swap(other); }
  Storage& operator=(Storage other) noexcept {
    swap(other);
    return *this;
  }
  SPECSYNC_DETAIL_APART ~Storage() {
    if (start_ == nullptr || (arena_ != nullptr && arena_->release(start_))) return;
    if (is_large()) {
      free_huge_pages(start_);
    } else {
      ::operator delete(start_, on_cache_line);
    }
  }

  void* start() const { return start_; }
  std::size_t bytes() const { return bytes_; }
  Arena* arena() const { return arena_; }

 private:
  static constexpr std::align_val_t on_cache_line{cache_line};
  bool is_large() const { return bytes_ >= huge_page / 2; }

  SPECSYNC_DETAIL_APART void swap(Storage& other) noexcept {
    std::swap(start_, other.start_);
    std::swap(bytes_, other.bytes_);
    std::swap(arena_, other.arena_);
  }

  void* start_ = nullptr;
  std::size_t bytes_ = 0;
  Arena* arena_ = nullptr;
};

/// A solver's array, which never grows. Unlike std::vector it leaves its elements uninitialized
/// unless given a value, and it compiles to next to nothing.
template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;
  explicit Buffer(Index size, Arena* arena = nullptr)
      : storage_(sizeof(T) * static_cast<std::size_t>(size), arena), size_(size) {}

  SPECSYNC_DETAIL_APART static Buffer filled(Index size, const T& value, Arena* arena = nullptr) {
    Buffer buffer(size, arena);
    for (T& element : buffer) element = value;
    return buffer;
  }

  /// All bits zero.
  static Buffer zeros(Index size, Arena* arena = nullptr) {
    Buffer buffer(size, arena);
    buffer.set_zero();
    return buffer;
  }

  /// Empty, with room to push_back() that many.
  static Buffer with_room(Index capacity, Arena* arena = nullptr) {
    Buffer buffer(capacity, arena);
    buffer.size_ = 0;
    return buffer;
  }

  void set_zero() {
    if (size_ > 0) std::memset(storage_.start(), 0, sizeof(T) * static_cast<std::size_t>(size_));
  }

  void push_back(const T& value) {
    assert(sizeof(T) * static_cast<std::size_t>(size_) < storage_.bytes());
    data()[size_++] = value;
  }

  void shrink_to(Index size) {
    assert(size <= size_);
    size_ = size;
  }

  T& operator[](Index k) {
    assert(k >= 0 && k < size_);
    return data()[k];
  }
  const T& operator[](Index k) const {
    assert(k >= 0 && k < size_);
    return data()[k];
  }

  Index size() const { return size_; }
  bool empty() const { return size_ == 0; }
  Arena* arena() const { return storage_.arena(); }
  T* data() { return static_cast<T*>(storage_.start()); }
  const T* data() const { return static_cast<const T*>(storage_.start()); }
  T* begin() { return data(); }
  T* end() { return data() + size_; }
  const T* begin() const { return data(); }
  const T* end() const { return data() + size_; }

 private:
  Storage storage_;
  Index size_ = 0;
};

using Vector = Buffer<double>;

}  // namespace specsync::detail
