#pragma once

#include <filesystem>
#include <fstream>
#include <specsync/io.hpp>

#include "support.hpp"

namespace specsync::testing {

inline constexpr ReadOptions poses_only{Noise::information, RotationError::angle, true};

template <int d = 2>
GraphFile<d> parsed(const std::string& bytes, const ReadOptions& options = {}) {
  return std::get<GraphFile<d>>(parse_graph(bytes, "test.g2o", options));
}

template <int d>
bool same_graph(const PoseGraph<d>& a, const PoseGraph<d>& b) {
  const auto close = [](double x, double y) { return std::abs(x - y) <= 1e-12 * x; };
  const auto same = [&](const Measurement<d>& x, const Measurement<d>& y) {
    return x.from == y.from && x.to == y.to && x.rotation.isApprox(y.rotation) &&
           x.translation == y.translation && close(x.weights.kappa, y.weights.kappa) &&
           close(x.weights.tau, y.weights.tau);
  };
  return std::equal(a.measurements().begin(), a.measurements().end(), b.measurements().begin(),
                    b.measurements().end(), same);
}

/// An empty folder for the running test, removed at its end.
class Scratch {
 public:
  Scratch() {
    std::filesystem::remove_all(folder_);
    std::filesystem::create_directories(folder_);
  }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  ~Scratch() {
    std::error_code ignored;
    std::filesystem::remove_all(folder_, ignored);
  }

  std::string path(const std::string& name) const { return (folder_ / name).string(); }
  auto files() const { return std::distance(std::filesystem::directory_iterator(folder_), {}); }

  std::string write(const std::string& name, const std::string& contents) const {
    std::ofstream(path(name), std::ios::binary) << contents;
    return path(name);
  }

  std::string read(const std::string& name) const {
    std::ostringstream contents;
    contents << std::ifstream(path(name), std::ios::binary).rdbuf();
    return contents.str();
  }

 private:
  std::filesystem::path folder_ = std::filesystem::temp_directory_path() /
                                  ("specsync-test-" + std::to_string(std::random_device()()));
};

}  // namespace specsync::testing
