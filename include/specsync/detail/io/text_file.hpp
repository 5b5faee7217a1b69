#pragma once

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <new>
#include <string>
#include <string_view>
#include <system_error>

#include "specsync/detail/base/huge_pages.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

/// A line of laser data, the longest that real files have, is under 100 kB.
inline constexpr std::size_t max_line_bytes = std::size_t{16} << 20U;

template <class... Parts>
[[noreturn]] void refuse_line(const std::string& name, std::size_t line, const Parts&... cause) {
  throw FileError(text(name, ", line ", line, ": ", cause...));
}

[[noreturn]] inline void refuse_long_line(const std::string& name, std::size_t line) {
  refuse_line(name, line, "the line is longer than the limit of 16 MiB");
}

inline std::string display_name(const std::filesystem::path& path) {
  return path == "-" ? "standard input" : path.string();
}

inline std::string read_bytes(const std::filesystem::path& path) {
  const std::string name = display_name(path);
  const auto refuse = [&](const std::string& cause) { throw FileError(name + ": " + cause); };
  std::error_code unknown;
  const auto close = [](std::FILE* file) { return file == stdin ? 0 : std::fclose(file); };
  if (path != "-" && std::filesystem::is_directory(path, unknown)) {
    refuse("is a folder, not a file");
  }
  const std::unique_ptr<std::FILE, decltype(close)> file(
      path == "-" ? stdin : std::fopen(name.c_str(), "rb"), close);
  if (!file) refuse("cannot be opened: " + std::generic_category().message(errno));

  constexpr std::size_t step = std::size_t{1} << 18U;
  try {
    std::string bytes;
    const auto size = std::filesystem::file_size(path, unknown);
    if (!unknown) reserve_large(bytes, size + step);
    for (std::size_t got = step; got == step;) {
      const std::size_t filled = bytes.size();
      // An endless stream of zeros should be refused before it fills the memory.
      if (filled == 4 * max_line_bytes && bytes.find_first_of("\r\n") == std::string::npos) {
        refuse_long_line(name, 1);
      }
      bytes.resize(filled + step);
      got = std::fread(&bytes[filled], 1, step, file.get());
      bytes.resize(filled + got);
    }
    if (std::ferror(file.get()) != 0) {
      refuse("cannot be read: " + std::generic_category().message(errno));
    }
    return bytes;
  } catch (const std::bad_alloc&) {
    throw FileError(name + ": there is not enough memory to read it");
  }
}

inline bool starts_with(std::string_view bytes, std::string_view prefix) {
  return bytes.substr(0, prefix.size()) == prefix;
}

/// UTF-16 or UTF-32.
struct WideEncoding {
  std::size_t unit;
  bool big_endian;

  char32_t code_at(std::string_view bytes, std::size_t at) const {
    char32_t code = 0;
    for (std::size_t k = 0; k < unit; ++k) {
      code = code << 8U | static_cast<unsigned char>(bytes[at + (big_endian ? k : unit - 1 - k)]);
    }
    return code;
  }

  /// By a byte-order mark, or by two ASCII characters at the start.
  bool fits(std::string_view bytes) const {
    const auto ascii = [&](std::size_t at) { return code_at(bytes, at) - 1 < 0x7FU; };
    return bytes.size() >= 2 * unit && (code_at(bytes, 0) == 0xFEFF || (ascii(0) && ascii(unit)));
  }

  std::string to_utf8(std::string_view bytes) const {
    std::string utf8;
    for (std::size_t at = 0; at + unit <= bytes.size(); at += unit) {
      char32_t code = code_at(bytes, at);
      if (code >> 10U == 0x36 && at + 2 * unit <= bytes.size() &&
          code_at(bytes, at + unit) >> 10U == 0x37) {
        at += unit;  // a surrogate pair
        code = 0x10000 + ((code & 0x3FFU) << 10U | (code_at(bytes, at) & 0x3FFU));
      }
      constexpr std::array<char32_t, 3> longer_from{0x80, 0x800, 0x10000};
      constexpr std::array<char32_t, 4> lead{0x00, 0xC0, 0xE0, 0xF0};
      auto trailing =
          std::upper_bound(longer_from.begin(), longer_from.end(), code) - longer_from.begin();
      utf8 += static_cast<char>(lead[trailing] | code >> (6 * trailing));
      while (trailing-- > 0) utf8 += static_cast<char>(0x80U | (code >> (6 * trailing) & 0x3FU));
    }
    return utf8;
  }
};

inline const WideEncoding* wide_encoding_of(std::string_view bytes) {
  static constexpr std::array<WideEncoding, 4> all{{{4, false}, {4, true}, {2, false}, {2, true}}};
  for (const WideEncoding& wide : all) {
    if (wide.fits(bytes)) return &wide;
  }
  return nullptr;
}

inline bool is_compressed(std::string_view bytes) {
  constexpr std::array<std::string_view, 6> magics{"\x1F\x8B",         "BZh",        "\xFD\x37zXZ",
                                                   "\x28\xB5\x2F\xFD", "PK\x03\x04", "7z\xBC\xAF"};
  return std::any_of(magics.begin(), magics.end(),
                     [&](std::string_view magic) { return starts_with(bytes, magic); });
}

/// Text in UTF-8 (or any code page) without a byte-order mark, whose lines end in LF or CRLF.
inline std::string decode(std::string bytes, const std::string& name) {
  if (is_compressed(bytes)) throw FileError(name + ": is compressed; unpack it first");
  if (const WideEncoding* wide = wide_encoding_of(bytes)) {
    if (bytes.size() % wide->unit != 0) throw FileError(name + ": is binary, or UTF-16 cut short");
    bytes = wide->to_utf8(bytes);
  }
  if (starts_with(bytes, "\xEF\xBB\xBF")) bytes.erase(0, 3);
  if (!bytes.empty() && bytes.back() == '\x1A') bytes.pop_back();  // the end of a DOS file
  for (auto at = bytes.find('\r'); at != std::string::npos; at = bytes.find('\r', at + 1)) {
    if (bytes[at + 1] != '\n') bytes[at] = '\n';
  }
  if (const auto at = bytes.find('\0'); at != std::string::npos) {
    const auto line = 1 + std::count(bytes.data(), bytes.data() + at, '\n');
    refuse_line(name, line, "has a NUL byte: the file is binary or damaged");
  }
  return bytes;
}

}  // namespace specsync::detail
