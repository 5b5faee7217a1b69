#pragma once

#include <algorithm>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/graph/id_index.hpp"
#include "specsync/detail/io/interpretation.hpp"
#include "specsync/detail/io/reader_warnings.hpp"

namespace specsync::detail {

/// That of the first pose edge. A file without one is refused later, whichever is chosen here.
inline int dimension_of(const std::string& text, const std::string& name) {
  int dimension = 2;
  for (std::size_t at = 0; at < text.size();) {
    // Only the tags are looked at, since a million vertices may come first.
    const std::string_view line = std::string_view(text).substr(at, text.find('\n', at) - at);
    if (line.size() > max_line_bytes) {
      refuse_long_line(name, 1 + std::count(text.data(), line.data(), '\n'));
    }
    at += line.size() + 1;
    const std::string_view word = FieldCursor(line).word();
    const Tag* tag =
        is_plain(word) ? find_tag(word) : find_tag(FieldCursor(make_plain(line).text).word());
    if (tag == nullptr || tag->role == Role::fix) continue;
    dimension = tag->dimension();
    if (tag->role == Role::edge) break;
  }
  return dimension;
}

template <int d>
class GraphReader {
 public:
  GraphReader(std::string text, const std::string& name, const ReadOptions& options)
      : file_{{}, {}, {}, name, std::move(text), options},
        interpreter_(file_.text, file_.name, options) {}

  GraphFile<d> read() {
    // A guess that is too high costs nothing: untouched pages are never mapped.
    file_.graph.reserve(std::min(file_.text.size() / (d == 2 ? 64 : 128), max_measurements));
    for (RecordScanner scanner(file_.text, file_.name); scanner.next();) take(scanner.record());
    repair_damaged();
    if (file_.graph.empty()) refuse_empty();
    const IdIndex index(file_.graph);
    for (const auto& [id, line] : vertices_) {
      if (index[id] == IdIndex::absent) warnings_.note(WarningKind::unused_vertex, line);
    }
    file_.warnings = warnings_.list();
    return std::move(file_);
  }

 private:
  struct Declaration {
    Id id;
    std::size_t line;
  };

  /// An edge with an information block that is not positive definite.
  struct Damage {
    std::size_t index;
    double Weights::*weight;
  };

  void take(const Record& record) {
    if (record.kind == LineKind::blank || record.is(Role::fix)) return;
    if (record.kind == LineKind::stray_numbers) {
      warnings_.note(WarningKind::stray_numbers, record.line);
    } else if (record.is(Role::edge) && record.tag->dimension() != d) {
      refuse_line(file_.name, record.line, record.tag->name, " is a ", 5 - d,
                  "D edge, but the edges before it are ", d, "D");
    } else if (record.kind == LineKind::unknown_tag || record.tag->dimension() != d) {
      warnings_.note_skipped_tag(record.word, record.line);
    } else if (record.negative_id) {
      warnings_.note(WarningKind::negative_id, record.line);
    } else if (record.is(Role::vertex)) {
      vertices_.push_back({record.ids[0], record.line});
    } else if (record.ids[0] == record.ids[1]) {
      warnings_.note(WarningKind::self_loop, record.line);
    } else {
      take_edge(record);
    }
  }

  void take_edge(const Record& edge) {
    const auto note_if = [&](bool applies, WarningKind kind) {
      if (applies) warnings_.note(kind, edge.line);
      return applies;
    };
    const auto pose = pose_of<d>(edge);
    if (!pose) refuse_line(file_.name, edge.line, "the edge's quaternion is zero");
    const Information<d> information = interpreter_.information(edge);
    if (!note_if(edge.noise_fields() == 0, WarningKind::missing_information)) {
      note_if(edge.tag->has_either_order() && interpreter_.order() == NoiseOrder::ambiguous,
              WarningKind::ambiguous_order);
      note_if(edge.tag->dialect == Dialect::odometry && file_.options.noise == Noise::information,
              WarningKind::ambiguous_noise);
    }
    const std::optional<double> kappa = rotation_weight<d>(information);
    const std::optional<double> tau = translation_weight<d>(information);
    if (note_if(kappa == 0.0 && tau == 0.0, WarningKind::weightless_edge)) return;
    note_if(kappa == 0.0 || tau == 0.0, WarningKind::zero_information);
    note_if(!kappa || !tau, WarningKind::damaged_information);
    if (!kappa) damage_.push_back({file_.graph.size(), &Weights::kappa});
    if (!tau) damage_.push_back({file_.graph.size(), &Weights::tau});
    try {
      file_.graph.add(edge.ids[0], edge.ids[1], *pose, Weights{kappa.value_or(0), tau.value_or(0)});
    } catch (const InputError& error) {
      refuse_line(file_.name, edge.line, error.what());
    }
    file_.lines.push_back(edge.line);
  }

  double median(double Weights::*weight) const {
    std::vector<double> positive;
    for (const auto& edge : file_.graph.measurements()) {
      if (edge.weights.*weight > 0) positive.push_back(edge.weights.*weight);
    }
    if (positive.empty()) return 0;
    const auto upper = positive.begin() + static_cast<std::ptrdiff_t>(positive.size() / 2);
    std::nth_element(positive.begin(), upper, positive.end());
    return positive.size() % 2 == 1 ? *upper
                                    : (*upper + *std::max_element(positive.begin(), upper)) / 2;
  }

  void repair_damaged() {
    if (damage_.empty()) return;
    const Weights typical{median(&Weights::kappa), median(&Weights::tau)};
    std::vector<Measurement<d>> edges = file_.graph.measurements();
    for (const auto& [index, weight] : damage_) edges[index].weights.*weight = typical.*weight;
    const std::vector<std::size_t> lines = std::exchange(file_.lines, {});
    file_.graph = {};
    for (std::size_t k = 0; k < edges.size(); ++k) {
      if (edges[k].weights.kappa == 0 && edges[k].weights.tau == 0) {
        warnings_.note(WarningKind::weightless_edge, lines[k]);
      } else {
        file_.graph.add(edges[k]);
        file_.lines.push_back(lines[k]);
      }
    }
  }

  [[noreturn]] void refuse_empty() const {
    std::string message = file_.name + ": has no usable pose edge";
    for (const Warning& warning : warnings_.list()) message += "; " + warning.message;
    throw FileError(message);
  }

  GraphFile<d> file_;
  EdgeInterpreter<d> interpreter_;
  ReaderWarnings warnings_;
  std::vector<Declaration> vertices_;
  std::vector<Damage> damage_;
};

}  // namespace specsync::detail
