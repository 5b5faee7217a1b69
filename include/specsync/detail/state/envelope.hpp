#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <istream>
#include <string>
#include <string_view>

#include "specsync/detail/base/archive.hpp"

// What lies around the fields of a saved state, and tells a file that is whole from any other.

namespace specsync::detail {

inline constexpr std::string_view state_signature = "specsync";
inline constexpr std::uint64_t state_version = 1;
/// The signature, the version, and the length of the fields.
inline constexpr std::size_t state_header_size = 3 * Archive::word_size;

/// That of zlib and PNG, eight bytes at a time.
SPECSYNC_DETAIL_APART inline std::uint32_t crc_32(std::string_view bytes) {
  static const auto tables = [] {
    std::array<std::array<std::uint32_t, 256>, 8> all{};
    for (std::uint32_t byte = 0; byte < 256; ++byte) {
      std::uint32_t sum = byte;
      for (auto& table : all) {
        for (int bit = 0; bit < 8; ++bit) sum = sum >> 1U ^ ((sum & 1U) != 0 ? 0xEDB88320U : 0);
        table[byte] = sum;
      }
    }
    return all;
  }();
  std::uint32_t sum = ~0U;
  for (; bytes.size() >= 8; bytes.remove_prefix(8)) {
    std::uint32_t next = 0;
    SPECSYNC_DETAIL_UNROLL
    for (std::size_t k = 0; k < 8; ++k) {
      const std::uint32_t carried = k < 4 ? sum >> 8 * k : 0;
      next ^= tables[7 - k][(static_cast<unsigned char>(bytes[k]) ^ carried) & 0xFFU];
    }
    sum = next;
  }
  for (const char byte : bytes) {
    sum = sum >> 8U ^ tables[0][(sum ^ static_cast<unsigned char>(byte)) & 0xFFU];
  }
  return ~sum;
}

/// The whole file.
SPECSYNC_DETAIL_COLD inline std::string sealed(std::string_view fields) {
  Archive file;
  file.written.reserve(state_header_size + fields.size() + Archive::word_size);
  file.written = state_signature;
  file.write(state_version);
  file.write(fields.size());
  file.written += fields;
  file.write(crc_32(file.written));
  return std::move(file.written);
}

/// The fields of the state that comes next. It reads no further, and takes no more memory than the
/// stream has bytes for.
SPECSYNC_DETAIL_COLD inline std::string unsealed(std::istream& in) {
  std::string bytes;
  const auto read_up_to = [&](std::uint64_t size) {
    constexpr std::uint64_t piece = 1U << 20U;
    while (bytes.size() < size) {
      const std::size_t had = bytes.size();
      const auto more = static_cast<std::size_t>(std::min(size - had, piece));
      bytes.resize(had + more);
      // Unlike the stream, its buffer does not throw at the end.
      const auto got = in ? in.rdbuf()->sgetn(&bytes[had], static_cast<std::streamsize>(more)) : 0;
      bytes.resize(had + static_cast<std::size_t>(got));
      if (bytes.size() < had + more) return false;
    }
    return true;
  };
  const bool has_header = read_up_to(state_header_size);
  if (bytes.empty()) throw InputError("it is empty, or cannot be read");
  if (bytes.compare(0, state_signature.size(), state_signature.substr(0, bytes.size())) != 0) {
    throw InputError("it is no saved state of an OnlineSolver");
  }
  if (!has_header) throw InputError("it is truncated");
  Archive header(std::string_view(bytes).substr(state_signature.size()));
  if (const auto version = header.read<std::uint64_t>(); version != state_version) {
    throw InputError(text("it has the format version ", version, ", and this release reads up to ",
                          state_version, "; it is from a newer one, or is damaged"));
  }
  constexpr std::uint64_t endless = 1ULL << 62U;  // so that the sums below do not wrap
  const std::uint64_t length = std::min(header.read<std::uint64_t>(), endless);
  if (!read_up_to(state_header_size + length + Archive::word_size)) {
    throw InputError(text("it is truncated: it has ", bytes.size(), " of ",
                          state_header_size + length + Archive::word_size, " bytes"));
  }
  const std::string_view all = bytes;
  const std::size_t end = all.size() - Archive::word_size;
  if (Archive(all.substr(end)).read<std::uint64_t>() != crc_32(all.substr(0, end))) {
    throw InputError("it is damaged: its checksum is wrong");
  }
  bytes.resize(end);
  return std::move(bytes.erase(0, state_header_size));
}

}  // namespace specsync::detail
