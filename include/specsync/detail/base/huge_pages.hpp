#pragma once

#include <cstddef>
#include <cstdint>
#include <new>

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

inline std::size_t round_up(std::size_t bytes, std::size_t unit) {
  return (bytes + unit - 1) / unit * unit;
}

inline void* allocate_huge_pages(std::size_t bytes) {
  bytes = round_up(bytes, huge_page);
  void* start = ::operator new (bytes, std::align_val_t{huge_page});
  prefer_huge_pages(start, bytes);
  return start;
}

inline void free_huge_pages(void* start) { ::operator delete (start, std::align_val_t{huge_page}); }

}  // namespace specsync::detail
