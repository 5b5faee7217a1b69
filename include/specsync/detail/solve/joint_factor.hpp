#pragma once

#include <algorithm>
#include <optional>

#include "specsync/detail/solve/quadratic_form.hpp"

namespace specsync::detail {

/// Applies (Q + D)^-1 for a block-diagonal D. Q is dense, but it is the Schur complement of a
/// sparse matrix over rotations and translations jointly, and that is what gets factored.
template <int d>
class JointFactor {
 public:
  explicit JointFactor(const QuadraticForm<d>& form) : form_(form) {
    if (form.has_translations()) {
      with_translations_.emplace(*form.pattern());
    } else {
      rotations_alone_.emplace(*form.pattern());
    }
  }

  /// `addend(i)` is D's block at pose i. False if Q + D is not positive definite.
  template <class Addend>
  bool factorize(const Addend& addend) {
    return with_translations_ ? factorize(*with_translations_, addend)
                              : factorize(*rotations_alone_, addend);
  }

  /// out = factor * in (Q + D)^-1, on rows x dn matrices.
  template <int rows>
  void solve(const double* in, double* out, double factor = 1) {
    if (with_translations_) {
      solve<rows>(*with_translations_, in, out, factor);
    } else {
      solve<rows>(*rotations_alone_, in, out, factor);
    }
  }

 private:
  /// With T = [R t; 0 1] and W = diag(kappa I, tau), an edge adds T W T^T, W and -T W.
  template <int size, class Addend>
  bool factorize(BlockCholesky<size>& matrix, const Addend& addend) {
    matrix.set_zero();
    for (const auto& edge : form_.network().edges) {
      const auto [kappa, tau] = edge.weights;
      auto from = matrix.diagonal(edge.from);
      auto to = matrix.diagonal(edge.to);
      typename BlockCholesky<size>::Block coupling = BlockCholesky<size>::Block::Zero();
      coupling.template topLeftCorner<d, d>() = -kappa * edge.rotation();
      from.diagonal().template head<d>().array() += kappa;
      to.diagonal().template head<d>().array() += kappa;
      if constexpr (size > d) {
        const Eigen::Matrix<double, size, 1> lever = edge.translation().homogeneous();
        coupling.col(d) = -tau * lever;
        from.noalias() += (tau * lever) * lever.transpose();
        to(d, d) += tau;
      }
      matrix.add(edge.from, edge.to, coupling);
    }
    for (int i = 0; i < form_.network().size(); ++i) {
      matrix.diagonal(i).template topLeftCorner<d, d>() += addend(i);
    }
    form_.anchor(matrix, d, size);
    return matrix.factorize();
  }

  /// The rotations' unknowns stay in the caller's array, so only the translations' need room.
  template <int rows, int size>
  struct Unknowns {
    static constexpr Eigen::Index own = Eigen::Index{rows} * d;
    const int* order;
    double* rotations;
    double* translations;

    void load(Eigen::Index k, double* to) const {
      copy<rows, d>(to, rotations + order[k] * own);
      if constexpr (size > d) copy<rows, 1>(to + own, translations + k * rows);
    }
    void store(Eigen::Index k, const double* from) const {
      copy<rows, d>(rotations + order[k] * own, from);
      if constexpr (size > d) copy<rows, 1>(translations + k * rows, from + own);
    }
  };

  template <int rows, int size>
  void solve(const BlockCholesky<size>& matrix, const double* in, double* out, double factor) {
    const Pattern& pattern = *form_.pattern();
    const Eigen::Index length = rows * form_.size();
    Eigen::VectorXd::Map(out, length) = factor * Eigen::VectorXd::Map(in, length);
    translations_.resize(std::size_t{rows} * (size - d) * pattern.size());
    std::fill(translations_.begin(), translations_.end(), 0.0);
    matrix.template solve<rows>(
        Unknowns<rows, size>{pattern.order().data(), out, translations_.data()});
  }

  const QuadraticForm<d>& form_;
  std::optional<BlockCholesky<d + 1>> with_translations_;
  std::optional<BlockCholesky<d>> rotations_alone_;
  Workspace<double> translations_;
};

}  // namespace specsync::detail
