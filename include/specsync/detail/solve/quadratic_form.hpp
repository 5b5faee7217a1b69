#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/graph/network.hpp"
#include "specsync/detail/linalg/block_cholesky.hpp"

namespace specsync::detail {

template <int d>
std::shared_ptr<const Pattern> analyse(const Network<d>& network) {
  return std::make_shared<const Pattern>(Adjacency(network.size(), network.edges));
}

/// The data matrix Q of a network, never formed: Y -> tr(Y Q Y^T) is the cost of the blocks Y with
/// the translations that are best for them. The network must outlive it.
template <int d>
class QuadraticForm {
 public:
  /// `terms` is all or rotation. The pattern must cover the network's edges.
  QuadraticForm(const Network<d>& network, std::shared_ptr<const Pattern> pattern,
                Terms terms = Terms::all)
      : network_(network), pattern_(std::move(pattern)) {
    if (terms == Terms::rotation) return;
    DisjointSets sets = groups_by(network, &Weights::tau);
    if (sets.count() == network.size()) return;
    std::vector<bool> anchored(network.size());
    for (int k = network.size() - 1; static_cast<int>(anchors_.size()) < sets.count(); --k) {
      const int pose = pattern_->order()[k];
      if (!anchored[sets.find(pose)]) anchors_.push_back(pose);
      anchored[sets.find(pose)] = true;
    }
  }

  const Network<d>& network() const { return network_; }
  const std::shared_ptr<const Pattern>& pattern() const { return pattern_; }
  Eigen::Index size() const { return Eigen::Index{d} * network_.size(); }
  bool has_translations() const { return !anchors_.empty(); }

  /// Fixes the translations' gauge with a spring on one pose of each group, which changes no cost.
  /// It is the pose eliminated last, so that no long lever arms enter the factor.
  template <int block_size>
  void anchor(BlockCholesky<block_size>& matrix, int first_unknown, int last_unknown) const {
    for (const int pose : anchors_) {
      for (int k = first_unknown; k < last_unknown; ++k) {
        double& entry = matrix.diagonal(pose)(k, k);
        entry += entry > 0 ? entry : 1;
      }
    }
  }

  /// The factor of the translations' Laplacian, computed on first use.
  const BlockCholesky<1>& translation_factor() const {
    if (!translation_factor_) {
      auto factor = std::make_unique<BlockCholesky<1>>(*pattern_);
      factor->set_zero();
      for (const auto& edge : network_.edges) {
        const Eigen::Matrix<double, 1, 1> tau(edge.weights.tau);
        factor->diagonal(edge.from) += tau;
        factor->diagonal(edge.to) += tau;
        factor->add(edge.from, edge.to, -tau);
      }
      anchor(*factor, 0, 1);
      if (!factor->factorize()) {
        throw NumericalError("the weights tau span too many orders of magnitude to be factored");
      }
      translation_factor_ = std::move(factor);
    }
    return *translation_factor_;
  }

  template <int rows>
  Stack<rows> translations(const Stack<rows>& rotations) const {
    if (!has_translations()) return Stack<rows>::Zero(rows, network_.size());
    const Workspace<double> places = permuted_translations<rows>(rotations.data());
    auto result = large_matrix<Stack<rows>>(rows, network_.size());
    for (int i = 0; i < network_.size(); ++i) {
      copy<rows, 1>(&result(0, i), &places[place_of<rows>(i)]);
    }
    return result;
  }

  /// Only for a form that has all the terms of its network.
  template <int rows>
  double cost(const Stack<rows>& rotations) const {
    return total_cost(network_, rotations, translations(rotations));
  }

  /// out = in Q, on rows x dn matrices. It sums the edges' residuals, which unlike the terms of the
  /// Schur complement do not cancel.
  template <int rows>
  void multiply_by(const double* in, double* out) const {
    constexpr Eigen::Index stride = Eigen::Index{rows} * d;
    std::fill_n(out, rows * size(), 0.0);
    const auto places = has_translations() ? permuted_translations<rows>(in) : Workspace<double>();
    vectorized([&] {
      alignas(32) std::array<double, stride> residual;
      double* r = residual.data();
      for (const auto& edge : network_.edges) {
        const double* from = in + edge.from * stride;
        double* out_from = out + edge.from * stride;
        copy<rows, d>(r, in + edge.to * stride);
        multiply<rows, d, d, Store::subtract>(r, from, edge.rotation().data());
        scale<rows, d, Store::assign>(r, r, edge.weights.kappa);
        scale<rows, d, Store::add>(out + edge.to * stride, r, 1);
        multiply<rows, d, d, Store::subtract, Right::transposed>(out_from, r,
                                                                 edge.rotation().data());
        if (places.empty()) continue;
        copy<rows, 1>(r, &places[place_of<rows>(edge.to)]);
        scale<rows, 1, Store::subtract>(r, &places[place_of<rows>(edge.from)], 1);
        multiply<rows, d, 1, Store::subtract>(r, from, edge.translation().data());
        scale<rows, 1, Store::assign>(r, r, edge.weights.tau);
        multiply<rows, 1, d, Store::subtract>(out_from, r, edge.translation().data());
      }
    });
  }

  template <int rows>
  Stack<rows> times(const Stack<rows>& blocks) const {
    Stack<rows> product(rows, size());
    multiply_by<rows>(blocks.data(), product.data());
    return product;
  }

  Eigen::MatrixXd dense() const {
    Eigen::MatrixXd matrix(size(), size());
    for (Eigen::Index k = 0; k < size(); ++k) {
      const Eigen::VectorXd unit = Eigen::VectorXd::Unit(size(), k);
      multiply_by<1>(unit.data(), matrix.col(k).data());
    }
    return (matrix + matrix.transpose()) / 2;
  }

  /// For each pose, a number such that their diagonal matrix is at least Q.
  Eigen::VectorXd dominating_diagonal() const {
    Eigen::VectorXd diagonal = Eigen::VectorXd::Zero(network_.size());
    for (const auto& edge : network_.edges) {
      diagonal[edge.from] += 2 * edge.weights.kappa;
      diagonal[edge.to] += 2 * edge.weights.kappa;
      if (has_translations()) {
        diagonal[edge.from] += edge.weights.tau * edge.translation().squaredNorm();
      }
    }
    return diagonal;
  }

 private:
  template <int rows>
  std::size_t place_of(int pose) const {
    return std::size_t{rows} * pattern_->position_of(pose);
  }

  /// The best translations, in elimination order.
  template <int rows>
  Workspace<double> permuted_translations(const double* rotations) const {
    Workspace<double> places(std::size_t{rows} * network_.size(), 0.0);
    vectorized([&] {
      alignas(32) std::array<double, rows> step;
      for (const auto& edge : network_.edges) {
        multiply<rows, d, 1, Store::assign>(
            step.data(), rotations + Eigen::Index{edge.from} * rows * d, edge.translation().data());
        const double tau = edge.weights.tau;
        scale<rows, 1, Store::add>(&places[place_of<rows>(edge.to)], step.data(), tau);
        scale<rows, 1, Store::add>(&places[place_of<rows>(edge.from)], step.data(), -tau);
      }
    });
    translation_factor().template solve<rows>(places.data());
    return places;
  }

  const Network<d>& network_;
  std::shared_ptr<const Pattern> pattern_;
  std::vector<int> anchors_;
  mutable std::unique_ptr<BlockCholesky<1>> translation_factor_;
};

}  // namespace specsync::detail
