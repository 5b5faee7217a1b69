#pragma once

#include <cstdint>
#include <initializer_list>
#include <locale>
#include <sstream>
#include <string>
#include <string_view>
#include <type_traits>

#include "specsync/detail/base/platform.hpp"

namespace specsync::detail {

/// One part of a message: words or a number. All messages share the one function that prints them.
class Phrase {
 public:
  Phrase(const char* words) : words_(words) {}

  template <class Value, std::enable_if_t<!std::is_array_v<Value>, bool> = true>
  Phrase(const Value& value) {
    if constexpr (std::is_same_v<Value, char>) {
      words_ = {&value, 1};
    } else if constexpr (std::is_floating_point_v<Value>) {
      kind_ = Kind::real;
      real_ = value;
    } else if constexpr (std::is_integral_v<Value>) {
      kind_ = std::is_signed_v<Value> ? Kind::integer : Kind::natural;
      whole_ = static_cast<std::uint64_t>(value);
    } else {
      words_ = value;
    }
  }

  void print(std::ostream& out) const {
    if (kind_ == Kind::words) out << words_;
    if (kind_ == Kind::real) out << real_;
    if (kind_ == Kind::natural) out << whole_;
    if (kind_ == Kind::integer) out << static_cast<std::int64_t>(whole_);
  }

 private:
  enum class Kind { words, real, natural, integer };
  Kind kind_ = Kind::words;
  std::string_view words_;
  double real_ = 0;
  std::uint64_t whole_ = 0;
};

SPECSYNC_DETAIL_COLD inline std::string joined(std::initializer_list<Phrase> phrases) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  for (const Phrase& phrase : phrases) phrase.print(out);
  return out.str();
}

template <class... Parts>
std::string text(const Parts&... parts) {
  return joined({Phrase(parts)...});
}

/// "1 edge", "2 edges".
SPECSYNC_DETAIL_COLD inline std::string counted(std::size_t count, const char* noun) {
  return text(count, ' ', noun, count == 1 ? "" : "s");
}

}  // namespace specsync::detail
