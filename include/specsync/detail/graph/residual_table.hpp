#pragma once

#include <algorithm>

#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/factors/values.hpp"
#include "specsync/detail/graph/factor_list.hpp"
#include "specsync/detail/linalg/adjacency.hpp"

namespace specsync::detail {

/// The caller's residuals on the nodes of one IndexedGraph. Each is found by its proxy edge. They
/// see the nodes as they are, so the world must be at the identity.
template <int d>
struct ResidualTable {
  struct Entry {
    const Residual<d>* residual;
    Handle handle;
    int first_node;
  };

  int first_source = 0;
  Buffer<Entry> entries;  ///< by source, from that one on
  Buffer<int> nodes;      ///< of all arguments. A fixed one is ~k, for its place k in `constants`
  Buffer<Frame<d>> constants;  ///< in the world's true coordinates
  Small<d> origin{};           ///< as the graph's

  const LandmarkMap<d>* landmarks = nullptr;  ///< as the FactorList's

  // For the graph's last nodes.
  Buffer<Frame<d>> initial_values;
  Buffer<unsigned> unknowns;

  int scales = 0;                       ///< how many of those are, at the very end
  const Scaling<d>* scaling = nullptr;  ///< if there are any
  GivenScales given_scales;

  const Entry& operator[](const Edge<d>& proxy) const {
    return entries[proxy.source - first_source];
  }

  Adjacency::Neighbours nodes_of(const Edge<d>& proxy) const {
    const int* first = &nodes[(*this)[proxy].first_node];
    return {first, first + (*this)[proxy].residual->type.arguments};
  }

  /// Whether it is a relative similarity of two poses that are not fixed.
  bool is_free_similarity(const Edge<d>& proxy) const {
    return (*this)[proxy].residual->relative_similarity() != nullptr &&
           std::min(nodes_of(proxy).first[0], nodes_of(proxy).first[2]) >= 0;
  }

  /// Of a pose or a landmark among `nodes`.
  Small<d> place_of(int node, const Values<d>& at) const {
    return node < 0 ? constants[~node].translation - origin : at.translation(node);
  }

  /// As Residual::evaluate().
  SPECSYNC_DETAIL_APART double evaluate(const Edge<d>& proxy, const Values<d>& at,
                                        const ResidualModel<d>* model = nullptr) const {
    const Entry& entry = (*this)[proxy];
    const auto value_of = [&](int k) {
      const int node = nodes[entry.first_node + k];
      if (node < 0) return constants[~node];
      Frame<d> value = at.value(node);
      if (!is_variable((*entry.residual)[k].kind)) value.translation += origin;
      return value;
    };
    return model != nullptr ? model->linearize(entry.handle, value_of)
                            : entry.residual->evaluate(entry.handle, value_of);
  }
};

/// The models of the residuals among some edges.
template <int d>
class ResidualModels {
 public:
  struct Model : ResidualModel<d> {
    Index edge;
    double chi2;
  };

  ResidualModels() = default;
  ResidualModels(const ResidualModels&) = delete;
  ResidualModels& operator=(const ResidualModels&) = delete;

  SPECSYNC_DETAIL_COLD void linearize(const ResidualTable<d>& table, const Buffer<Edge<d>>& edges,
                                      const Values<d>& at) {
    Index room = 0;
    for (const Edge<d>& edge : edges) {
      room += edge.is_proxy() ? Model::room(*table[edge].residual) : 0;
    }
    if (numbers_.size() < room) numbers_ = Buffer<Twist<d>>(room, edges.arena());
    models_.shrink_to(0);
    Twist<d>* next = numbers_.data();
    for (Index e = 0; e < edges.size(); ++e) {
      if (!edges[e].is_proxy()) continue;
      Model model{{table[edges[e]].residual, table.nodes_of(edges[e]).first, next}, e, 0};
      model.chi2 = table.evaluate(edges[e], at, &model);
      models_.push_back(model);
      next += Model::room(*model.residual);
    }
  }

  Model* begin() { return models_.begin(); }
  Model* end() { return models_.end(); }
  const Model* begin() const { return models_.begin(); }
  const Model* end() const { return models_.end(); }

  const Model& of_edge(Index e) const {
    return *std::partition_point(begin(), end(),
                                 [e](const Model& model) { return model.edge < e; });
  }

 private:
  Buffer<Model> models_;
  Buffer<Twist<d>> numbers_;
};

}  // namespace specsync::detail
