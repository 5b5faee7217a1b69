#pragma once

#include <algorithm>
#include <memory>

#include "specsync/detail/spectral/numerics/joint_factor.hpp"

namespace specsync::detail {

/// Neighbouring nodes in patches, each laid out by the measurements along a tree from its seed.
template <int d>
struct Patches {
  int count = 0;
  Buffer<int> of_node;
  Values<d> layout;  ///< in each seed's frame

  /// Each node lies within `radius` edges of its seed, and no two seeds do of each other.
  SPECSYNC_DETAIL_COLD Patches(const IndexedGraph<d>& graph, bool with_translations, int radius)
      : of_node(graph.nodes(), graph.arena()), layout(Values<d>::identity(graph)) {
    const Incidence incidence(graph.nodes(), links_of(graph));
    auto distance = Buffer<int>::filled(graph.nodes(), radius + 1, graph.arena());
    auto queue = Buffer<int>::with_room(graph.nodes(), graph.arena());
    for (int seed = 0; seed < graph.nodes(); ++seed) {
      if (distance[seed] <= radius) continue;
      distance[seed] = 0;
      queue.shrink_to(0);
      queue.push_back(seed);
      for (Index k = 0; k < queue.size(); ++k) {
        const int node = queue[k];
        of_node[node] = count;
        for (const int e : incidence[node]) {
          const Edge<d>& edge = graph.edges[e];
          const int other = edge.from + edge.to - node;
          if (distance[other] <= distance[node] + 1 || graph.touches_world(edge) ||
              edge.weights.kappa == 0 || (with_translations && edge.weights.tau == 0)) {
            continue;
          }
          distance[other] = distance[node] + 1;
          layout.set_frame(other, layout.predicted(edge, other));
          queue.push_back(other);
        }
      }
      ++count;
    }
  }
};

/// The smooth deformations of a large graph, which no local smoothing reaches. They move each patch
/// as a whole: X_i = C T_i, with the patch's layout T. This solves with M on the span of those
/// motions.
template <int d>
class CoarseLevel {
 public:
  /// With the smallest patches whose factor is light, or null if there are none.
  SPECSYNC_DETAIL_COLD static std::unique_ptr<CoarseLevel> of(const SchurComplement<d>& form) {
    const auto edges = static_cast<double>(form.graph().edges.size());
    constexpr int max_radius = 15;             // larger patches would be too rigid to help
    constexpr double max_work_per_edge = 300;  // about what a few cycles cost
    std::unique_ptr<CoarseLevel> level;
    for (int radius = 1; radius <= max_radius; radius += 1 + radius / 3) {
      level.reset();  // so that two never take memory at once
      level = std::make_unique<CoarseLevel>(form, radius);
      if (level->pattern_.work() > max_work_per_edge * edges) continue;
      if (level->factorize()) return level;
      break;
    }
    return {};
  }

  SPECSYNC_DETAIL_COLD CoarseLevel(const SchurComplement<d>& form, int radius)
      : form_(form),
        graph_(form.graph()),
        patches_(graph_, form.has_translations(), radius),
        pattern_(patches_.count, crossing_links()) {}

  /// out += factor in M_coarse^-1, on vectors as a TwoGrid has them.
  SPECSYNC_DETAIL_APART void add_solution(double factor, const double* in, double* out) const {
    Vector rotations = Vector::zeros(Index{width} * d * patches_.count, graph_.arena());
    Vector translations = Vector::zeros(Index{width} * patches_.count, graph_.arena());
    const auto rotation_of = [&](int node) {
      return &rotations[Index{width} * d * patches_.of_node[node]];
    };
    const auto translation_of = [&](int node) {
      return &translations[Index{width} * patches_.of_node[node]];
    };
    const Index split = width * form_.size();
    const int placed = form_.has_translations() ? graph_.nodes() : 0;
    const Values<d>& layout = patches_.layout;
    for (int i = 0; i < graph_.frames(); ++i) {
      times_transposed(Small<width, d>::at(in + Index{i} * width * d), layout.rotation(i))
          .add_to(rotation_of(i));
    }
    for (int i = 0; i < placed; ++i) {
      const auto position = Small<width>::at(in + split + Index{i} * width);
      times_transposed(position, layout.translation(i)).add_to(rotation_of(i));
      position.add_to(translation_of(i));
    }
    axpby(0, rotations, factor, rotations);
    axpby(0, translations, factor, translations);
    factor_->solve(SplitRows<width, d + 1, d>{rotations.data(), translations.data()});
    for (int i = 0; i < graph_.frames(); ++i) {
      (Small<width, d>::at(rotation_of(i)) * layout.rotation(i)).add_to(out + Index{i} * width * d);
    }
    for (int i = 0; i < placed; ++i) {
      (Small<width, d>::at(rotation_of(i)) * layout.translation(i) +
       Small<width>::at(translation_of(i)))
          .add_to(out + split + Index{i} * width);
    }
  }

 private:
  static constexpr int width = padded<d>;
  using Block = Small<d + 1, d + 1>;
  using LinkBlocks = typename BlockCholesky<d + 1>::LinkBlocks;

  Link ends_of(const Edge<d>& edge) const {
    return {patches_.of_node[edge.from], patches_.of_node[edge.to]};
  }

  SPECSYNC_DETAIL_COLD Buffer<Link> crossing_links() const {
    auto links = Buffer<Link>::with_room(graph_.edges.size(), graph_.arena());
    for (const Edge<d>& edge : graph_.edges) {
      if (ends_of(edge).from != ends_of(edge).to) links.push_back(ends_of(edge));
    }
    return links;
  }

  Block layout_of(int node) const {
    Block matrix = Block::identity();
    if (node < graph_.frames()) matrix.set_part(0, 0, patches_.layout.rotation(node));
    matrix.set_part(0, d, patches_.layout.translation(node));
    return matrix;
  }

  SPECSYNC_DETAIL_COLD void add(const Edge<d>& edge, bool crosses, const LinkBlocks& blocks) const {
    const auto sides = edge.template sides<d + 1>();
    Block roots = Block::identity(std::sqrt(edge.weights.kappa));
    roots(d, d) = form_.has_translations() ? std::sqrt(edge.weights.tau) : 0;
    const Block a = layout_of(edge.from) * sides.from * roots;
    const Block b = layout_of(edge.to) * sides.to * roots;
    if (!crosses) return blocks.from.add(times_transposed(b - a, b - a));
    blocks.from.add(times_transposed(a, a));
    blocks.to.add(times_transposed(b, b));
    blocks.between.add(-1 * times_transposed(a, b));
  }

  SPECSYNC_DETAIL_COLD bool factorize() {
    factor_ = std::make_unique<BlockCholesky<d + 1>>(pattern_);
    auto links = Buffer<Link>::with_room(graph_.edges.size(), graph_.arena());
    auto crosses = Buffer<bool>::with_room(graph_.edges.size(), graph_.arena());
    for (const Edge<d>& edge : graph_.edges) {
      links.push_back(ends_of(edge));
      crosses.push_back(ends_of(edge).from != ends_of(edge).to);
    }
    factor_->assemble(links, crosses.data(), [&](Index e, const LinkBlocks& blocks) {
      add(graph_.edges[e], crosses[e], blocks);
    });
    // M is singular along a common shift, and for exact data along the truth.
    // The diagonal is raised by more than its roundoff, and by a little of a typical weight.
    constexpr double of_entry = 1e-12;
    constexpr double of_weight = 1e-5;
    const double tau = typical_weight(graph_, &Weights::tau) + tiny;
    for (int patch = 0; patch < patches_.count; ++patch) {
      for (int k = 0; k <= d; ++k) {
        double& entry = factor_->diagonal(patch)(k, k);
        entry += of_entry * entry + of_weight * (k < d ? form_.unit() : tau);
      }
    }
    return factor_->factorize({Buffer<std::uint8_t>::zeros(patches_.count)});
  }

  const SchurComplement<d>& form_;
  const IndexedGraph<d>& graph_;
  Patches<d> patches_;
  Pattern pattern_;
  std::unique_ptr<BlockCholesky<d + 1>> factor_;
};

}  // namespace specsync::detail
