#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "specsync/detail/similarity/factors.hpp"

namespace specsync::detail {

/// What is known of the size of each part of a graph that has scales. All its factors are asked how
/// they change as the part moves by a similarity. No rigid motion must be able to make up for that.
class MapSizes {
 public:
  struct Part {
    int lowest_scale;
    Small<3> centre;
    Small<7, 7> hessian{};    ///< by the step at that point
    bool is_unknown = false;  ///< a residual has failed, since the values may be made up
    bool has_fixes = false;

    /// On the logarithm of its size. It is 0 where that is free.
    SPECSYNC_DETAIL_COLD double information() const {
      constexpr double damping = 1e-13;  // for the rigid motions that are free
      constexpr double roundoff = 1e-9;  // which that leaves
      const Twist<3> coupling = hessian.part<6>(0, 6);
      const double rest = hessian(6, 6) - coupling.dot(damped_solution<3>(hessian.part<6, 6>(0, 0),
                                                                          coupling, damping));
      return is_unknown ? huge : (rest > roundoff * hessian(6, 6) ? rest : 0);
    }
  };

  SPECSYNC_DETAIL_COLD MapSizes(const IndexedGraph<3>& graph, const Values<3>& at)
      : graph_(graph),
        at_(at),
        sets_(connected_sets(graph, JoinedBy::relative)),
        part_of_(Buffer<int>::filled(graph.nodes(), absent)),
        uses_(Buffer<int>::zeros(graph.nodes())) {
    join_by_residuals(graph, sets_);
    for (int node = graph.first_scale(); node < graph.nodes(); ++node) {
      const int root = sets_.find(node);
      if (part_of_[root] != absent) continue;
      part_of_[root] = static_cast<int>(parts.size());
      parts.push_back({node - graph.first_scale(), at.translation(root)});
    }
    for (const Edge<3>& edge : graph.edges) ++uses_[edge.to];
    for (const Edge<3>& edge : graph.edges) edge.is_proxy() ? add_residual(edge) : add_edge(edge);
  }

  Buffer<Part> parts;

 private:
  Part* part_at(int node) {
    const int k = node < 0 ? absent : part_of_[sets_.find(node)];
    return k == absent ? nullptr : &parts[k];
  }

  /// One row's gradient by the step of a whole part.
  struct Row {
    SimilarityVector gradient{};
    double magnitude = 0;

    void add(const Twist<3>& by_node, const Small<3>& arm) {
      const Twist<3> rigid = adjoint_transport<3>(by_node, arm);
      gradient += similarity_vector(linear_part<3>(rigid), angular_part<3>(rigid),
                                    linear_part<3>(by_node).dot(arm));
      magnitude += linear_part<3>(by_node).norm() * arm.norm() + angular_part<3>(by_node).norm();
    }

    void add_to(Part& part) const {
      constexpr double cancelled = 1e-7;  // far above roundoff
      SimilarityVector own = gradient;
      if (std::abs(own[6]) <= cancelled * magnitude) own[6] = 0;
      part.hessian += times_transposed(own, own);
    }
  };

  SPECSYNC_DETAIL_COLD void add_edge(const Edge<3>& edge) {
    Part* part = part_at(graph_.is_world(edge.to) ? edge.from : edge.to);
    // A landmark that is seen once follows the map as it likes.
    if (part == nullptr || (graph_.is_landmark(edge.to) && uses_[edge.to] == 1)) return;
    part->has_fixes = part->has_fixes || (edge.kind() == ObservationKind::position_prior);
    const auto model = EdgeModel<3>::at(edge, whitening_of(graph_.information(edge)), at_);
    for (int k = 0; k < pose_freedom<3>; ++k) {
      Row row;
      for (const int end : {edge.from, edge.to}) {
        if (graph_.is_world(end)) continue;
        const Twist<3> gradient = model.jacobian_at(end == edge.to).part<1, 6>(k).transposed();
        row.add((end == edge.to ? 1 : -1) * gradient, at_.translation(end) - part->centre);
      }
      row.add_to(*part);
    }
  }

  SPECSYNC_DETAIL_COLD void add_residual(const Edge<3>& edge) {
    const ResidualTable<3>& table = *graph_.residuals;
    const Adjacency::Neighbours nodes = table.nodes_of(edge);
    Part* part = part_at(*std::max_element(nodes.begin(), nodes.end()));
    if (part == nullptr || table.is_free_similarity(edge)) return;
    const OwnResidualModel<3> model(*table[edge].residual, nodes.first);
    try {
      table.evaluate(edge, at_, &model);
    } catch (const ResidualError&) {
      part->is_unknown = true;
      return;
    }
    std::vector<Row> rows(model.rows());
    double magnitude = 0;  // of all, since one row may be nothing but roundoff
    for (int k = 0; k < model.rows(); ++k) {
      Row& row = rows[k];
      for (int a = 0; a < model.arguments(); ++a) {
        const int node = nodes.first[a];
        if (node >= graph_.first_scale()) {
          row.gradient[6] += model.gradient(k, a)[0];
          row.magnitude += std::abs(model.gradient(k, a)[0]);
        } else if (node >= 0 && node < graph_.first_variable()) {
          row.add(model.gradient(k, a), at_.translation(node) - part->centre);
        }
      }
      magnitude += row.magnitude;
    }
    for (const Row& row : rows) Row{row.gradient, magnitude}.add_to(*part);
  }

  const IndexedGraph<3>& graph_;
  const Values<3>& at_;
  DisjointSets sets_;
  Buffer<int> part_of_;  ///< by root
  Buffer<int> uses_;     ///< by node: the edges that end there
};

}  // namespace specsync::detail
