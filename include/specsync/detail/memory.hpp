#pragma once

#include <cstddef>
#include <cstdint>
#include <new>
#include <vector>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace specsync::detail {

inline constexpr std::size_t huge_page = std::size_t{1} << 21U;

/// Asks for huge pages under memory that is about to be filled. Faulting in small pages one by one
/// can cost as much as the arithmetic.
inline void prefer_huge_pages([[maybe_unused]] void* start, [[maybe_unused]] std::size_t bytes) {
#if defined(__linux__) && defined(MADV_HUGEPAGE)
  const std::size_t lead = (0 - reinterpret_cast<std::uintptr_t>(start)) % huge_page;
  if (bytes < lead + huge_page) return;
  madvise(static_cast<char*>(start) + lead, (bytes - lead) / huge_page * huge_page, MADV_HUGEPAGE);
#endif
}

template <class Container>
void reserve_large(Container& container, std::size_t count) {
  container.reserve(count);
  prefer_huge_pages(container.data(), count * sizeof(*container.data()));
}

/// An uninitialized Eigen matrix that is about to be filled.
template <class Matrix>
Matrix large_matrix(std::ptrdiff_t rows, std::ptrdiff_t cols) {
  Matrix matrix(rows, cols);
  prefer_huge_pages(matrix.data(), sizeof(double) * static_cast<std::size_t>(matrix.size()));
  return matrix;
}

/// Starts an array on a cache line, and a large one on huge pages. Numbers are left uninitialized.
template <class T>
struct WorkspaceAllocator {
  using value_type = T;

  WorkspaceAllocator() = default;
  template <class Other>
  explicit WorkspaceAllocator(const WorkspaceAllocator<Other>& /*stateless*/) {}

  static std::size_t alignment(std::size_t count) {
    return count * sizeof(T) >= huge_page / 8 ? huge_page : 64;
  }

  T* allocate(std::size_t count) {
    if (count > PTRDIFF_MAX / 2 / sizeof(T)) throw std::bad_alloc();
    const std::size_t unit = alignment(count);
    const std::size_t bytes = (count * sizeof(T) + unit - 1) / unit * unit;
    void* start = ::operator new (bytes, std::align_val_t{unit});
    prefer_huge_pages(start, bytes);
    return static_cast<T*>(start);
  }

  void deallocate(T* start, std::size_t count) {
    ::operator delete (start, std::align_val_t{alignment(count)});
  }

  template <class Element>
  void construct(Element* place) {
    ::new (static_cast<void*>(place)) Element;
  }

  bool operator==(const WorkspaceAllocator& /*stateless*/) const { return true; }
  bool operator!=(const WorkspaceAllocator& /*stateless*/) const { return false; }
};

template <class T>
using Workspace = std::vector<T, WorkspaceAllocator<T>>;

}  // namespace specsync::detail
