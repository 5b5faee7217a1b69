#pragma once

#include <algorithm>
#include <array>
#include <charconv>
#include <cstdint>
#include <cstdlib>
#include <optional>
#include <string>
#include <string_view>

#include "specsync/detail/io/text_file.hpp"

namespace specsync::detail {

inline constexpr unsigned symbol_shift = 56;  ///< GTSAM's symbols have their letter in the top byte

inline bool is_blank(char c) { return static_cast<unsigned char>(c) <= ' '; }
inline bool is_digit(char c) { return c >= '0' && c <= '9'; }

/// A field from the file as it may appear in a message: short, and in printable ASCII.
inline std::string excerpt(std::string_view field) {
  constexpr std::size_t longest = 40;
  std::string shown(field.substr(0, longest));
  std::replace_if(
      shown.begin(), shown.end(), [](char c) { return c < ' ' || c > '~'; }, '?');
  return field.size() > longest ? shown + "..." : shown;
}

/// For libraries without a floating-point from_chars, and for what underflows. strtod gets the
/// digits without their point, which is all that the locale could change.
inline std::optional<double> parse_by_strtod(std::string_view field) {
  std::string digits(starts_with(field, "-") ? "-" : "");
  field.remove_prefix(digits.size());
  const auto take_digits = [&] {
    const auto count = std::find_if_not(field.begin(), field.end(), is_digit) - field.begin();
    digits += field.substr(0, count);
    field.remove_prefix(count);
    return count;
  };
  const auto whole = take_digits();
  const bool has_point = starts_with(field, ".");
  field.remove_prefix(has_point ? 1 : 0);
  const auto decimals = take_digits();
  if (whole + decimals == 0) return std::nullopt;
  long long exponent = 0;
  if (starts_with(field, "e") || starts_with(field, "E")) {
    const bool negative = starts_with(field.substr(1), "-");
    field.remove_prefix(negative || starts_with(field.substr(1), "+") ? 2 : 1);
    if (field.empty()) return std::nullopt;
    for (; !field.empty() && is_digit(field[0]); field.remove_prefix(1)) {
      exponent = std::min(10 * exponent + (field[0] - '0'), 1'000'000'000LL);
    }
    if (negative) exponent = -exponent;
  }
  if (!field.empty()) return std::nullopt;
  return std::strtod((digits + 'e' + std::to_string(exponent - decimals)).c_str(), nullptr);
}

struct WholeNumber {
  std::uint64_t value;
  bool has_point;  ///< and zeros after it, as spreadsheets write it
};

/// Exactly, since a double cannot hold every id. It has no sign.
inline std::optional<WholeNumber> parse_whole(std::string_view digits) {
  std::uint64_t value = 0;
  const auto [end, error] = std::from_chars(digits.data(), digits.data() + digits.size(), value);
  if (error != std::errc{}) return std::nullopt;
  digits.remove_prefix(end - digits.data());
  const bool is_whole = digits.empty() || (digits[0] == '.' && digits.find_first_not_of('0', 1) ==
                                                                   std::string_view::npos);
  return is_whole ? std::optional(WholeNumber{value, !digits.empty()}) : std::nullopt;
}

/// Any decimal number, whatever the C locale. It may overflow to infinity.
inline std::optional<double> parse_number(std::string_view field) {
  if (field.size() > 1 && field[0] == '+' && field[1] != '-') field.remove_prefix(1);
#ifdef __cpp_lib_to_chars
  double value = 0;
  const auto [end, error] = std::from_chars(field.data(), field.data() + field.size(), value);
  if (end != field.data() + field.size()) return std::nullopt;
  if (error == std::errc{} && is_finite(value)) return value;
#endif
  return parse_by_strtod(field);
}

/// Walks the blank-separated fields of one line. A blank or NUL must follow the line in memory.
class FieldCursor {
 public:
  explicit FieldCursor(std::string_view line) : at_(line.data()), end_(at_ + line.size()) {}

  bool done() {
    while (at_ != end_ && is_blank(*at_)) ++at_;
    return at_ == end_;
  }

  std::string_view word() {
    done();
    const char* start = at_;
    while (!is_blank(*at_) && at_ != end_) ++at_;
    return {start, static_cast<std::size_t>(at_ - start)};
  }

  /// Takes the next field if it is a short plain decimal, as nearly all are. Up to 15 digits and
  /// their power of ten are exact doubles, so that one division rounds correctly.
  bool plain_decimal(double& value) {
    static constexpr std::array<double, 16> powers{1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                                   1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
    const bool negative = *at_ == '-';
    const char* first = at_ + (negative ? 1 : 0);
    const char* next = first;
    std::uint64_t mantissa = 0;
    const auto take_digits = [&] {
      const char* start = next;
      for (; is_digit(*next); ++next) mantissa = 10 * mantissa + static_cast<unsigned>(*next - '0');
      return next - start;
    };
    const auto whole = take_digits();
    std::ptrdiff_t decimals = 0;
    if (*next == '.') {
      ++next;
      decimals = take_digits();
    }
    if (!is_blank(*next) || whole == 0 || whole + decimals > 15) return false;
    value = static_cast<double>(static_cast<std::int64_t>(mantissa));
    if (decimals > 0) value /= powers[decimals];
    if (negative) value = -value;
    at_ = next;
    return true;
  }

 private:
  const char* at_;
  const char* end_;
};

/// Throws InputError unless the next field is a finite number.
inline double next_number(FieldCursor& fields) {
  double value = 0;
  if (fields.plain_decimal(value)) return value;
  const std::string_view field = fields.word();
  const auto number = parse_number(field);
  if (number && is_finite(*number)) return *number;
  throw InputError(text("'", excerpt(field), "' is not a finite number"));
}

/// Whether the line has only ASCII fields between blanks, and no comment.
inline bool is_plain(std::string_view line) {
  unsigned char odd = 0;
  for (const char c : line) {  // without branches, so that it vectorizes
    const auto byte = static_cast<unsigned char>(c);
    odd |= byte >= 0x80 ? 1 : 0;
    for (const char mark : {',', ';', '"', '#'}) odd |= c == mark ? 1 : 0;
  }
  return odd == 0;
}

/// Where something other than a comma first separates two fields. Blanks beside a comma only pad
/// it.
inline std::size_t first_other_separator(std::string_view line) {
  constexpr std::string_view blanks = " \t\xC2\xA0";  // with the bytes of a no-break space
  std::size_t start = line.find_first_of(blanks);
  while (start != std::string_view::npos) {
    const std::size_t end = std::min(line.find_first_not_of(blanks, start), line.size());
    const bool is_between_fields = start > 0 && end < line.size();
    if (is_between_fields && line[start - 1] != ',' && line[end] != ',') break;
    start = line.find_first_of(blanks, end);
  }
  return std::min(start, line.find(';'));
}

/// Commas separate fields if one follows the tag, or if nothing else does.
inline bool is_comma_separated(std::string_view line) {
  const std::size_t other = first_other_separator(line);
  const bool tagged = line.find_first_not_of("\"+-0123456789 \t\xC2\xA0") < line.find(',');
  return other == std::string_view::npos || (tagged && line.find(',') < other);
}

inline constexpr const char* ambiguous_comma_fault =
    "has both a decimal point and a comma that may group thousands; remove the grouping";

struct PlainLine {
  std::string text;
  bool ambiguous_comma = false;  ///< such as 1,000 beside 0.5
};

/// Drops the comment, and undoes what spreadsheets, editors and locales do to separators and signs.
inline PlainLine make_plain(std::string_view line) {
  line = line.substr(0, line.find('#'));
  while (!line.empty() && is_blank(line.back())) line.remove_suffix(1);
  while (!line.empty() && is_blank(line.front())) line.remove_prefix(1);
  const bool commas_separate = is_comma_separated(line);
  const auto digit_at = [&](std::size_t at) { return at < line.size() && is_digit(line[at]); };
  const bool has_points = line.find('.') != std::string_view::npos;

  PlainLine plain;
  bool quoted = false;
  for (std::size_t at = 0; at < line.size(); ++at) {
    char c = line[at];
    const std::string_view rest = line.substr(at);
    if (c == '"') quoted = !quoted;
    if (c == ',' && (quoted || !commas_separate) && digit_at(at + 1)) {
      c = '.';
      plain.ambiguous_comma |=
          has_points && digit_at(at + 2) && digit_at(at + 3) && !digit_at(at + 4);
    } else if (c == ',' || c == ';' || c == '"' || c == '\xA0') {
      c = ' ';
    } else if (starts_with(rest, "\xE2\x88\x92")) {  // a typeset minus
      c = '-';
      at += 2;
    } else if (starts_with(rest, "\xC2\xA0") || starts_with(rest, "\xEF\xBB\xBF")) {
      at += c == '\xC2' ? 1 : 2;  // a no-break space, or the mark of a file that was appended
      c = ' ';
    }
    plain.text += c;
  }
  return plain;
}

}  // namespace specsync::detail
