#pragma once

#include <algorithm>
#include <memory>

#include "specsync/detail/model/joint_factor.hpp"

namespace specsync::detail {

/// Neighbouring nodes in patches, each laid out by the measurements along a tree from its seed.
template <int d>
struct Patches {
  int count = 0;
  Buffer<int> of_node;
  Placement<d> layout;  ///< in each seed's frame

  /// Each node lies within `radius` edges of its seed, and no two seeds do of each other.
  SPECSYNC_DETAIL_COLD Patches(const Network<d>& network, bool with_translations, int radius)
      : of_node(network.nodes(), network.arena()), layout(Placement<d>::at_rest(network)) {
    const Incidence incidence(network.nodes(), links_of(network));
    auto distance = Buffer<int>::filled(network.nodes(), radius + 1, network.arena());
    auto queue = Buffer<int>::with_room(network.nodes(), network.arena());
    for (int seed = 0; seed < network.nodes(); ++seed) {
      if (distance[seed] <= radius) continue;
      distance[seed] = 0;
      queue.shrink_to(0);
      queue.push_back(seed);
      for (Index k = 0; k < queue.size(); ++k) {
        const int node = queue[k];
        of_node[node] = count;
        for (const int e : incidence[node]) {
          const Edge<d>& edge = network.edges[e];
          const int other = edge.from + edge.to - node;
          if (distance[other] <= distance[node] + 1 || network.touches_world(edge) ||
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

/// The slow bends of a large graph, which no local smoothing reaches. They move each patch as a
/// whole: X_i = C T_i, with the patch's layout T. This solves with M on the span of those motions.
template <int d>
class CoarseLevel {
 public:
  /// With the smallest patches whose factor is light, or null if there are none.
  SPECSYNC_DETAIL_COLD static std::unique_ptr<CoarseLevel> of(const QuadraticForm<d>& form) {
    const auto edges = static_cast<double>(form.network().edges.size());
    for (int radius = 1; radius < 16; radius += 1 + radius / 3) {
      auto level = std::make_unique<CoarseLevel>(form, radius);
      if (level->pattern_.work() > 300 * edges) continue;
      return level->factorize() ? std::move(level) : nullptr;
    }
    return nullptr;
  }

  SPECSYNC_DETAIL_COLD CoarseLevel(const QuadraticForm<d>& form, int radius)
      : form_(form),
        network_(form.network()),
        patches_(network_, form.has_translations(), radius),
        pattern_(patches_.count, crossing_links()) {}

  /// out += factor in M_coarse^-1, on vectors as a TwoGrid has them.
  SPECSYNC_DETAIL_APART void add_solution(double factor, const double* in, double* out) const {
    Vector rotations = Vector::zeros(Index{width} * d * patches_.count, network_.arena());
    Vector translations = Vector::zeros(Index{width} * patches_.count, network_.arena());
    const auto rotation_of = [&](int node) {
      return &rotations[Index{width} * d * patches_.of_node[node]];
    };
    const auto translation_of = [&](int node) {
      return &translations[Index{width} * patches_.of_node[node]];
    };
    const Index split = width * form_.size();
    const int placed = form_.has_translations() ? network_.nodes() : 0;
    const Placement<d>& layout = patches_.layout;
    for (int i = 0; i < network_.frames(); ++i) {
      times_transposed(Small<width, d>::at(in + Index{i} * width * d), layout.rotation(i))
          .add_to(rotation_of(i));
    }
    for (int i = 0; i < placed; ++i) {
      const auto force = Small<width>::at(in + split + Index{i} * width);
      times_transposed(force, layout.translation(i)).add_to(rotation_of(i));
      force.add_to(translation_of(i));
    }
    axpby(0, rotations, factor, rotations);
    axpby(0, translations, factor, translations);
    factor_->solve(SplitRows<width, d + 1, d>{rotations.data(), translations.data()});
    for (int i = 0; i < network_.frames(); ++i) {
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
    auto links = Buffer<Link>::with_room(network_.edges.size(), network_.arena());
    for (const Edge<d>& edge : network_.edges) {
      if (ends_of(edge).from != ends_of(edge).to) links.push_back(ends_of(edge));
    }
    return links;
  }

  Block layout_of(int node) const {
    Block matrix = Block::identity();
    if (node < network_.frames()) matrix.set_part(0, 0, patches_.layout.rotation(node));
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
    auto links = Buffer<Link>::with_room(network_.edges.size(), network_.arena());
    auto crosses = Buffer<bool>::with_room(network_.edges.size(), network_.arena());
    for (const Edge<d>& edge : network_.edges) {
      links.push_back(ends_of(edge));
      crosses.push_back(ends_of(edge).from != ends_of(edge).to);
    }
    factor_->assemble(links, crosses.data(), [&](Index e, const LinkBlocks& blocks) {
      add(network_.edges[e], crosses[e], blocks);
    });
    // M is singular along a common shift, and for exact data along the truth.
    const double tau = typical_weight(network_, &Weights::tau) + 1e-200;
    for (int patch = 0; patch < patches_.count; ++patch) {
      for (int k = 0; k <= d; ++k) {
        double& entry = factor_->diagonal(patch)(k, k);
        entry += 1e-12 * entry + 1e-5 * (k < d ? form_.unit() : tau);
      }
    }
    return factor_->factorize({Buffer<std::uint8_t>::zeros(patches_.count)});
  }

  const QuadraticForm<d>& form_;
  const Network<d>& network_;
  Patches<d> patches_;
  Pattern pattern_;
  std::unique_ptr<BlockCholesky<d + 1>> factor_;
};

}  // namespace specsync::detail
