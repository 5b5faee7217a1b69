#pragma once

#include <algorithm>
#include <array>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/other_formats.hpp"
#include "specsync/similarity.hpp"

// g2o's two records of Sim(3). Their seven numbers are a logarithm, with the rotation first.

namespace specsync::detail {

/// The place in a record of each of our errors, and the reverse.
inline constexpr std::array<int, 7> g2o_order{3, 4, 5, 0, 1, 2, 6};

/// A vertex's focal lengths and principal point, which are only passed on.
using CameraNumbers = std::array<double, 4>;
inline constexpr CameraNumbers default_camera{1, 1, 0, 0};

/// The only observations that such a file can hold.
inline bool is_prior_on_pose(const Observation<3>& observation) {
  return is_prior(observation.kind) && !is_of_landmark(observation.kind);
}

struct SimilarityRecord {
  std::vector<Id> ids;
  Similarity value;
  std::optional<SimilarityInformation> information;  ///< of an edge, if it has any
  bool has_triangle = false;                         ///< of that, as g2o needs it
  CameraNumbers camera = default_camera;

  bool is_edge() const { return ids.size() == 2; }

  /// Nothing for a line with another tag. Throws FileError.
  static std::optional<SimilarityRecord> of(const Record& line, const std::string& name) try {
    const bool is_edge = is_spelled(similarity_edge_tag, line.word);
    if (!is_edge && !is_spelled(similarity_vertex_tag, line.word)) return std::nullopt;
    const PlainLine plain =
        is_plain(line.source) ? PlainLine{std::string(line.source)} : make_plain(line.source);
    if (plain.ambiguous_comma) throw InputError(ambiguous_comma_fault);
    FieldCursor fields(plain.text);
    fields.word();
    SimilarityRecord record;
    while (record.ids.size() < (is_edge ? 2U : 1U) && !fields.done()) {
      record.ids.push_back(id_from(fields.word()));
    }
    std::vector<double> numbers;
    while (!fields.done()) numbers.push_back(next_number(fields));
    record.take(numbers, is_edge);
    return record;
  } catch (const InputError& cause) {
    refuse_line(name, line.line, cause.what());
  }

 private:
  static Id id_from(std::string_view field) {
    const auto number = parse_whole(field.substr(field[0] == '+' ? 1 : 0));
    if (number) return number->value;
    throw InputError(
        text("the id '", excerpt(field), "' is not a whole number from 0 to 2^64 - 1"));
  }

  void take(const std::vector<double>& numbers, bool is_edge) {
    constexpr std::size_t size = 7;
    constexpr std::size_t triangle = size * (size + 1) / 2;
    const std::size_t usual = size + (is_edge ? triangle : camera.size());
    const bool is_square = is_edge && numbers.size() == size + size * size;
    if (numbers.size() != size && numbers.size() != usual && !is_square) {
      const std::size_t id_fields = is_edge ? 2 : 1;
      throw InputError(text(is_edge ? similarity_edge_tag : similarity_vertex_tag, " has ",
                            ids.size() + numbers.size(), " fields, but takes ", id_fields + usual,
                            ", or ", id_fields + size, " without its ",
                            is_edge ? "information" : "camera"));
    }
    SimilarityVector log;
    for (std::size_t k = 0; k < size; ++k) log[g2o_order[k]] = numbers[k];
    if (std::abs(log[6]) > std::log(max_scale)) {
      throw InputError(text("the logarithm of the scale is ", log[6],
                            ", but the scale must be from ", 1 / max_scale, " to ", max_scale));
    }
    constexpr double most_angle = 100;  // radians; a logarithm has pi at most
    if (log.part<3>(3).norm() > most_angle) {
      throw InputError("the rotation vector is many turns long");
    }
    SimilarityFields fields{similarity_exponential(log)};
    fields.check();
    value = similarity_from(fields.value);
    if (numbers.size() == size) return;
    const double* next = numbers.data() + size;
    if (!is_edge) {
      std::copy_n(next, camera.size(), camera.begin());
      return;
    }
    has_triangle = !is_square;
    SimilarityInformation& matrix = information.emplace();
    for (std::size_t row = 0; row < size; ++row) {
      for (std::size_t col = is_square ? 0 : row; col < size; ++col) {
        matrix(g2o_order[row], g2o_order[col]) = *next++;
        if (!is_square) matrix(g2o_order[col], g2o_order[row]) = next[-1];
      }
    }
  }
};

inline void append_logarithm(std::string& out, const ScaledFrame& value) {
  const SimilarityVector log = logarithm(value);
  for (const int k : g2o_order) append_field(out, log[k] + 0.0);
}

inline void append_similarity_vertex(std::string& out, Id id, const Similarity& value,
                                     const CameraNumbers& camera) {
  append_field(out += similarity_vertex_tag, id);
  append_logarithm(out, scaled_frame_of(value));
  for (const double number : camera) append_field(out, number);
  out += '\n';
}

inline void append_similarity_edge(std::string& out, const RelativeSimilarity& edge) {
  append_field(out += similarity_edge_tag, edge[0].id);
  append_field(out, edge[2].id);
  append_logarithm(out, edge.value());
  const SimilarityMatrix information = edge.information();
  append_triangle(
      out, [&](int row, int col) { return information(g2o_order[row], g2o_order[col]); }, 7);
}

}  // namespace specsync::detail
