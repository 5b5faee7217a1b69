#pragma once

#include <sstream>
#include <string>

namespace examples {

/// The parts as a stream would print them, joined.
template <class... Parts>
std::string text(const Parts&... parts) {
  std::ostringstream out;
  (out << ... << parts);
  return out.str();
}

}  // namespace examples
