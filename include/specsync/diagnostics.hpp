#pragma once

#include <cstddef>
#include <locale>
#include <sstream>
#include <stdexcept>
#include <string>

namespace specsync {

/// A measurement, option or argument breaks a rule. The message names it, its value and the rule.
class InputError : public std::invalid_argument {
 public:
  using std::invalid_argument::invalid_argument;
};

/// A stage called on its own broke down. spectral_init() reports this as a status instead.
class NumericalError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// A file cannot be read, understood or written. The message names the file, line and cause.
class FileError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

enum class WarningKind {
  // From the reader.
  missing_information,
  zero_information,
  weightless_edge,
  damaged_information,
  ambiguous_order,
  ambiguous_noise,
  stray_numbers,
  self_loop,
  negative_id,
  skipped_tags,
  unused_vertex,
  // From the solver.
  several_components,
  undetermined_rotation,
  undetermined_position,
  localized,
  iteration_limit,
  rejection_split_graph,
  most_rejected,
  rejection_unsettled,
};

/// Everything of one kind that the caller should know of.
struct Warning {
  WarningKind kind{};
  std::size_t count = 0;       ///< how many lines, edges, poses or components it concerns
  std::size_t first_line = 0;  ///< counted from 1; 0 if it concerns no file
  std::string message;
};

namespace detail {

template <class... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream out;
  out.imbue(std::locale::classic());
  (out << ... << parts);
  return out.str();
}

/// "1 edge", "2 edges".
inline std::string counted(std::size_t count, const char* noun) {
  return text(count, ' ', noun, count == 1 ? "" : "s");
}

template <class Value>
void require(bool holds, const char* name, const Value& value, const char* rule) {
  if (!holds) throw InputError(text(name, " is ", value, ", but must be ", rule));
}

}  // namespace detail
}  // namespace specsync
