#pragma once

#include <algorithm>
#include <cmath>
#include <memory>
#include <utility>

#include "specsync/detail/graph/indexing.hpp"
#include "specsync/detail/pipeline/warnings.hpp"
#include "specsync/detail/similarity/lengths.hpp"
#include "specsync/detail/similarity/map_size.hpp"

// With the scales known, a graph of similarities is a rigid one. So the general solver starts from
// the scales of the Laplacian, and from proxies that have their lengths at those.

namespace specsync::detail {

/// The information of a measurement whose unit has grown by that factor.
inline void lengthen(Information<3>& information, double factor) {
  for (int k = 0; k < 3 * 6; ++k) {
    information(k % 3, k / 3) /= factor;
    information(k / 3, k % 3) /= factor;
  }
}

/// The same for the whole measurement.
inline void lengthen(Observation<3>& proxy, double factor) {
  (factor * from_eigen(proxy.translation)).store(proxy.translation.data());
  proxy.weights.tau /= square(factor);
  lengthen(proxy.information, factor);
}

class Rescaling {
 public:
  SPECSYNC_DETAIL_COLD Rescaling(const IndexedGraph<3>& graph, const double* switches)
      : graph_(graph), scales_(graph), switches_(switches), logs_(scales_.count()) {
    const GivenScales& given = scales_.table.given_scales;
    for (int k = 0; k < scales_.count(); ++k) logs_[k] = given[scales_.id_of(k)];
    if (!given.are_start) fit({});
    const auto is_relative = [&](const Edge<3>& edge) {
      return edge.is_proxy() && scales_.table.is_free_similarity(edge);
    };
    Values<3> reckoned = Values<3>::identity(graph);
    if (!std::all_of(graph.edges.begin(), graph.edges.end(), is_relative)) {
      const Reckoning reckoning(scales_, logs_);
      const KnownLengths lengths(scales_, reckoning, switches);
      if (!given.are_start && !lengths.found.empty()) fit(lengths.found);
      place(reckoning, reckoned);
    }
    for (const MapSizes::Part& part : MapSizes(graph, reckoned).parts) {
      if (part.information() == 0) gauges_.push_back(part.lowest_scale);
    }
  }

  /// The graph with those scales.
  SPECSYNC_DETAIL_COLD void apply_to(IndexedGraph<3>& graph) const {
    auto table = std::make_shared<ResidualTable<3>>(scales_.table);
    const Index first = table->unknowns.size() - scales_.count();
    MeasurementCopies<3> copies = graph.copies;
    copies.reserve(table->entries.size());
    for (Edge<3>& edge : graph.edges) {
      if (!edge.is_proxy() || (*table)[edge].residual->similarity() == nullptr) continue;
      const int scale = table->nodes_of(edge).first[1] - graph.first_scale();
      const double factor =
          std::exp(logs_[scale] - table->initial_values[first + scale].translation[0]);
      Observation<3>& proxy = copies.add(edge.observation());
      if (table->is_free_similarity(edge)) {
        lengthen(proxy, factor);
        edge.weights.tau /= square(factor);
      } else {
        (factor * from_eigen(proxy.lever)).store(proxy.lever.data());
      }
      edge.point_to(proxy);
    }
    for (int k = 0; k < scales_.count(); ++k) {
      table->initial_values[first + k] = scale_frame<3>(logs_[k]);
      table->unknowns[first + k] = scale_unknowns;
    }
    for (const int k : gauges_) table->unknowns[first + k] = 0;
    graph.copies = copies;
    graph.residuals = std::move(table);
  }

 private:
  /// The lowest scale of a map that has no known length stays as it is.
  SPECSYNC_DETAIL_COLD void fit(Buffer<Difference> differences) {
    const int ground = scales_.count();
    for (Index k = 0; k < scales_.links.size(); ++k) {
      const int e = scales_.edges[k];
      const RelativeSimilarity& own = *scales_.relative(e);
      differences.push_back({scales_.links[k].from, scales_.links[k].to, own.measured.log_scale,
                             (switches_ != nullptr ? switches_[e] : 1) * own.scale_information()});
    }
    add_those_of_summaries(differences);
    DisjointSets sets(ground + 1);
    Buffer<Link> links;
    for (const Difference& each : differences) sets.join(each.from, each.to);
    for (int k = 0; k < ground; ++k) {
      if (sets.join(ground, k)) differences.push_back({ground, k, logs_[k], 1});
    }
    for (const Difference& each : differences) links.push_back({each.from, each.to});
    const Vector logs =
        fit_differences(Pattern(ground + 1, links, Buffer<int>::filled(1, ground)), differences);
    const double most = 2 * most_log_scale;  // which is absurd still, but does not overflow
    for (int k = 0; k < ground; ++k) logs_[k] = std::clamp(logs[k], -most, most);
  }

  /// A joint summary is about met at its references.
  SPECSYNC_DETAIL_COLD void add_those_of_summaries(Buffer<Difference>& differences) const {
    for (const auto& entry : scales_.table.entries) {
      const Frame<3>* references = entry.residual->references();
      const int* nodes = &scales_.table.nodes[entry.first_node];
      for (int k = 0, before = absent; references != nullptr && k < entry.residual->type.arguments;
           ++k) {
        if (nodes[k] < graph_.first_scale()) continue;
        if (before != absent) {
          differences.push_back(
              {nodes[before] - graph_.first_scale(), nodes[k] - graph_.first_scale(),
               references[k].translation[0] - references[before].translation[0], 0});
        }
        before = k;
      }
    }
  }

  SPECSYNC_DETAIL_COLD void place(const Reckoning& reckoning, Values<3>& values) const {
    for (int k = 0; k < scales_.count(); ++k) {
      values.set_value(graph_.first_scale() + k, scale_frame<3>(reckoning.frames[k].log_scale));
    }
    for (int i = 0; i < graph_.poses(); ++i) {
      const int k = scales_.scale_of(graph_.ids()[i]);
      if (k != absent) values.set_frame(i, reckoning.frames[k].frame);
    }
    place_landmarks(graph_, values);
  }

  const IndexedGraph<3>& graph_;
  ScaleGraph scales_;
  const double* switches_;
  Vector logs_;
  Buffer<int> gauges_;  ///< the scales that are fixed
};

/// Throws NumericalError if one is absurd.
SPECSYNC_DETAIL_COLD inline void warn_of_scales(const IndexedGraph<3>& graph, const Values<3>& at,
                                                WarningLog& warnings) {
  const ScaleGraph scales(graph);
  for (int k = 0; k < scales.count(); ++k) {
    if (is_sane(at.value(graph.first_scale() + k).translation[0])) continue;
    throw NumericalError(text("the scale of pose ", scales.id_of(k),
                              " is absurd: those of the edges, which must be ratios, multiply to "
                              "it or have too little information"));
  }
  for (const MapSizes::Part& part : MapSizes(graph, at).parts) {
    constexpr double least = 16;  // a standard deviation of a quarter
    const double information = part.information();
    if (!part.has_fixes || information >= least) continue;
    warnings.add(WarningKind::undetermined_scale, 1, "the fixes ",
                 {information > 0 ? "hardly determine the size of the map of pose "
                                  : "leave free the size of the map of pose ",
                  scales.id_of(part.lowest_scale),
                  information > 0 ? ", so their noise may have decided it"
                                  : ", whose scale stays as it was"});
  }
  DisjointSets sets(scales.count());
  for (Index k = 0; k < scales.links.size(); ++k) {
    if (scales.relative(scales.edges[k])->measures_scale()) {
      sets.join(scales.links[k].from, scales.links[k].to);
    }
  }
  for (const Link& link : scales.links) {
    warnings.add(WarningKind::undetermined_scale, sets.join(link.from, link.to) ? 1 : 0,
                 "no edge measures the scale of some poses against the rest",
                 {" (first: id ", scales.id_of(std::max(link.from, link.to)),
                  "); unless loops or fixes tell it, it is as the edges give it"});
  }
}

}  // namespace specsync::detail
