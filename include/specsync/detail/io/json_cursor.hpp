#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <string_view>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/io/fields.hpp"

namespace specsync::detail {

/// Walks JSON text once, and builds no tree. A fault throws a FileError that names its line.
class JsonCursor {
 public:
  /// Both must outlive it.
  JsonCursor(std::string_view text, const std::string& name) : text_(text), name_(name) {}

  /// The next character that is no blank, or NUL at the end.
  char peek() {
    while (at_ < text_.size() && is_blank(text_[at_])) ++at_;
    return at_ < text_.size() ? text_[at_] : '\0';
  }

  /// `take_value(key)` must move past the value of each member.
  void object(Callback<void(std::string_view)> take_value) {
    sequence('{', '}', [&] {
      const std::string_view key = string();
      expect(':');
      take_value(key);
    });
  }

  void array(Callback<void()> take_element) { sequence('[', ']', take_element); }

  /// With its escapes as they stand.
  std::string_view string() {
    expect('"');
    const std::size_t first = at_;
    while (at_ < text_.size() && text_[at_] != '"') at_ += text_[at_] == '\\' ? 2 : 1;
    const std::string_view content = text_.substr(first, at_ - first);
    expect('"');
    return content;
  }

  /// Nothing for null, NaN or an infinity, as programs write what JSON has no number for.
  std::optional<double> number() {
    const std::string_view given = word();
    if (given == "null" || given == "NaN" || given == "Infinity" || given == "-Infinity") return {};
    const std::optional<double> value = parse_number(given);
    if (!value) refuse_word("a number", given);
    return is_finite(*value) ? value : std::nullopt;
  }

  bool boolean() {
    const std::string_view given = word();
    if (given != "true" && given != "false") refuse_word("true or false", given);
    return given == "true";
  }

  void skip_value() {
    const char next = peek();
    if (next == '{') {
      object([&](std::string_view /*key*/) { skip_value(); });
    } else if (next == '[') {
      array([&] { skip_value(); });
    } else if (next == '"') {
      string();
    } else if (next == 't' || next == 'f') {
      boolean();
    } else {
      number();
    }
  }

  void expect_end() {
    if (peek() != '\0') refuse_word("the end of the file", word());
  }

  [[noreturn]] void refuse(const std::string& cause) const {
    const std::string_view before = text_.substr(0, at_);
    refuse_line(name_, 1 + std::count(before.begin(), before.end(), '\n'), cause);
  }

 private:
  void sequence(char opening, char closing, Callback<void()> take_item) {
    constexpr int most_depth = 64;  // a pose graph has four levels, and each takes some stack
    expect(opening);
    if (++depth_ > most_depth) refuse(text("the JSON is nested over ", most_depth, " levels deep"));
    for (bool is_first = true; peek() != closing; is_first = false) {
      if (!is_first) expect(',');
      take_item();
    }
    ++at_;
    --depth_;
  }

  void expect(char wanted) {
    if (peek() != wanted) refuse_word(text('\'', wanted, '\''), word());
    ++at_;
  }

  std::string_view word() {
    peek();
    const std::size_t first = std::min(at_, text_.size());
    at_ = std::min(text_.find_first_of(" \t\r\n,:[]{}\"", first), text_.size());
    return text_.substr(first, at_ - first);
  }

  [[noreturn]] void refuse_word(const std::string& wanted, std::string_view given) const {
    if (at_ == text_.size() && depth_ > 0) refuse("the JSON is cut short");
    refuse(text("the JSON has '", excerpt(given.empty() ? text_.substr(at_, 1) : given),
                "' in place of ", wanted));
  }

  std::string_view text_;
  const std::string& name_;
  std::size_t at_ = 0;
  int depth_ = 0;
};

}  // namespace specsync::detail
