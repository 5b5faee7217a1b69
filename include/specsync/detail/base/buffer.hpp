#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <new>
#include <type_traits>
#include <utility>

#include "specsync/detail/base/arena.hpp"
#include "specsync/detail/base/platform.hpp"

namespace specsync::detail {

/// Bytes that start on a cache line: in the arena if there is one, else on the heap.
class Storage {
 public:
  Storage() = default;
  SPECSYNC_DETAIL_COLD Storage(std::size_t bytes, Arena* arena) : bytes_(bytes), arena_(arena) {
    if (arena != nullptr) start_ = arena->take(bytes);
    if (start_ != nullptr || bytes == 0) return;
    start_ = is_large() ? allocate_huge_pages(bytes) : ::operator new(bytes, on_cache_line);
    if (is_large()) poison(static_cast<char*>(start_) + bytes, round_up(bytes, huge_page) - bytes);
  }
  SPECSYNC_DETAIL_COLD Storage(const Storage& other) : Storage(other.bytes_, other.arena_) {
    if (bytes_ > 0) std::memcpy(start_, other.start_, bytes_);
  }
  Storage(Storage&& other) noexcept { swap(other); }
  SPECSYNC_DETAIL_COLD Storage& operator=(const Storage& other) { return *this = Storage(other); }
  SPECSYNC_DETAIL_APART Storage& operator=(Storage&& other) noexcept {
    Storage taken(std::move(other));
    swap(taken);
    return *this;
  }
  SPECSYNC_DETAIL_APART ~Storage() {
    if (start_ == nullptr || (arena_ != nullptr && arena_->release(start_))) return;
    if (is_large()) {
      unpoison(start_, round_up(bytes_, huge_page));
      free_huge_pages(start_);
    } else {
      ::operator delete(start_, on_cache_line);
    }
  }

  /// Moves the bytes to a larger place.
  SPECSYNC_DETAIL_COLD void grow(std::size_t bytes) {
    Storage larger(bytes, arena_);
    if (bytes_ > 0) std::memcpy(larger.start_, start_, bytes_);
    swap(larger);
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

/// A solver's array. Unlike std::vector it leaves its elements uninitialized unless given a value,
/// and it compiles to next to nothing. One that has been moved from is empty.
template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;
  explicit Buffer(Index size, Arena* arena = nullptr)
      : storage_(sizeof(T) * static_cast<std::size_t>(size), arena), size_(size) {}

  Buffer(const Buffer&) = default;
  Buffer& operator=(const Buffer&) = default;
  Buffer(Buffer&& other) noexcept
      : storage_(std::move(other.storage_)), size_(std::exchange(other.size_, 0)) {}
  Buffer& operator=(Buffer&& other) noexcept {
    storage_ = std::move(other.storage_);
    size_ = std::exchange(other.size_, 0);
    return *this;
  }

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

  /// For that many more elements. If there is no room, this and the next call move them all.
  void make_room(Index more = 1) {
    const std::size_t needed = sizeof(T) * static_cast<std::size_t>(size_ + more);
    if (needed > storage_.bytes()) storage_.grow(storage_.bytes() + needed);
  }

  void push_back(T value) {
    make_room();
    data()[size_++] = value;
  }

  /// By that many elements, and returns the first of them.
  T* extend(Index more) {
    make_room(more);
    return data() + std::exchange(size_, size_ + more);
  }

  const T& back() const { return (*this)[size_ - 1]; }
  T pop_back() {
    assert(size_ > 0);
    return data()[--size_];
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
