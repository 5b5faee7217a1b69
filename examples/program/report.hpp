#pragma once

#include <cstddef>
#include <specsync/result.hpp>
#include <vector>

#include "arguments.hpp"

namespace examples {

/// What both the summary and the JSON are made from.
template <int d>
struct Report {
  const Arguments& arguments;
  const specsync::GraphFile<d>& file;
  const specsync::Result<d>& result;
  double read_seconds;

  std::vector<specsync::Warning> warnings() const {
    std::vector<specsync::Warning> all = file.warnings;
    all.insert(all.end(), result.warnings.begin(), result.warnings.end());
    return all;
  }

  std::vector<std::size_t> rejected_lines() const {
    std::vector<std::size_t> lines;
    for (const std::size_t index : result.rejected) lines.push_back(file.lines[index]);
    return lines;
  }
};

}  // namespace examples
