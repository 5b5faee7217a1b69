#pragma once

#include <algorithm>
#include <cmath>
#include <utility>
#include <vector>

#include "specsync/detail/base/symmetric_eigen.hpp"
#include "specsync/detail/linalg/echelon.hpp"

// Chooses a few measurements, and their information, so that together they are near a Gaussian in
// the Kullback-Leibler divergence: nonlinear factor recovery (Mazuran, Burgard and Tipaldi), by
// factor descent (Vallve, Sola and Andrade-Cetto).
//
// All is in coordinates in which the Gaussian, and each measurement's marginal of it, is the
// standard one. So stiff and weak directions are alike, and undetermined ones do not occur.

namespace specsync::detail {

SPECSYNC_DETAIL_COLD inline Dense identity_of(Index size, double diagonal = 1) {
  Dense matrix(size, size);
  for (Index k = 0; k < size; ++k) matrix(k, k) = diagonal;
  return matrix;
}

/// a^T b.
SPECSYNC_DETAIL_APART inline Dense inner(const Dense& a, const Dense& b) {
  Dense product(a.cols(), b.cols());
  for (Index col = 0; col < b.cols(); ++col) {
    for (Index row = 0; row < a.cols(); ++row) {
      product(row, col) = dot(a.data() + row * a.rows(), b.data() + col * a.rows(), a.rows());
    }
  }
  return product;
}

/// sum += a b^T.
SPECSYNC_DETAIL_APART inline void add_outer(const Dense& a, const Dense& b, Dense& sum) {
  for (Index col = 0; col < b.rows(); ++col) {
    for (Index k = 0; k < a.cols(); ++k) {
      axpby(b(col, k), a.data() + k * a.rows(), 1, &sum(0, col), a.rows());
    }
  }
}

/// Of a definite matrix.
SPECSYNC_DETAIL_APART inline Dense inverse_of(Dense matrix) {
  const auto size = static_cast<int>(matrix.rows());
  if (!factor_in_place(matrix.data(), size)) throw NumericalError("a summary has lost its digits");
  Dense half = identity_of(size);
  for (int col = 0; col < size; ++col) substitute_forward(matrix.data(), size, &half(0, col));
  return inner(half, half);
}

class FactorDescent {
 public:
  /// In the coordinates of its candidate's errors.
  struct Choice {
    int candidate;
    Dense information;
    Dense pull;  ///< that times the error that it should have where it was linearized
    int rank;
  };

  /// The Gaussian is that of the finished rows from `first_row` on, in the first so many columns.
  /// Its last column is the constant.
  SPECSYNC_DETAIL_COLD FactorDescent(const Echelon& target, int first_row, int columns)
      : target_(target), first_row_(first_row), columns_(columns) {
    while (first_row + rank_ < target.rank() && target.pivots[first_row + rank_] < columns) ++rank_;
    known_ = Dense(rank_, rank_);
  }
  SPECSYNC_DETAIL_COLD ~FactorDescent() = default;

  /// By the derivatives of its errors. Candidates are numbered as they are offered.
  SPECSYNC_DETAIL_COLD void offer(const Dense& jacobian) {
    constexpr double roundoff = 1e-10;  // of its longest error
    Candidate own = determined_part(jacobian);
    own.log_volume =
        orthonormalize(own.map, &own.basis, roundoff * std::sqrt(own.map.squared_norm()));
    candidates_.push_back(std::move(own));
  }

  bool is_chosen(int k) const { return candidates_[k].is_chosen(); }

  /// Those that measure most, and among them the most certain, come first.
  SPECSYNC_DETAIL_COLD Buffer<int> by_certainty() const {
    constexpr double beyond_any_volume = 1e5;  // as a logarithm
    Vector keys;
    for (const Candidate& each : candidates_) {
      keys.push_back(each.log_volume - beyond_any_volume * static_cast<double>(each.size()));
    }
    return ascending_order(keys);
  }

  /// Chooses one in the place of a measurement that is part of the Gaussian, and has those whitened
  /// derivatives. It begins with that one's information, so the descent has only what is new to
  /// fit.
  SPECSYNC_DETAIL_COLD void inherit(int k, const Dense& jacobian) {
    Candidate& own = candidates_[k];
    if (own.size() == 0) return;
    const Dense root = inner(determined_part(jacobian).map, own.map);
    Dense information = inner(root, root);
    if (own.is_chosen()) information.add(own.information);
    choose_if_new(k);
    own.information = with_least_share(std::move(information));
  }

  /// If it determines anything that the chosen do not.
  SPECSYNC_DETAIL_COLD bool choose_if_new(int k) {
    constexpr double least_news = 3e-3;  // with less, the covariance would lose too many digits
    if (known_count_ == rank_) return false;
    Dense news = news_in(candidates_[k]);
    orthonormalize(news, nullptr, least_news);
    if (news.cols() == 0) return false;
    known_.add(news, 1, 0, known_count_);
    known_count_ += news.cols();
    candidates_[k].information = identity_of(candidates_[k].size());
    return true;
  }

  /// Takes those that say most of what none has said yet. False if that is not all in the end.
  SPECSYNC_DETAIL_COLD bool complete() {
    // News only shrinks, so its last value is a bound.
    auto bounds = Vector::filled(static_cast<Index>(candidates_.size()), huge);
    while (known_count_ < rank_) {
      double* most = std::max_element(bounds.begin(), bounds.end());
      if (most == bounds.end() || *most == 0) return false;
      const auto k = static_cast<int>(most - bounds.begin());
      *most = is_chosen(k) ? 0 : news_in(candidates_[k]).squared_norm();
      if (*most == 0 || *most < *std::max_element(bounds.begin(), bounds.end())) continue;
      if (!choose_if_new(k)) return false;
    }
    Dense information(rank_, rank_);
    for (const Candidate& candidate : candidates_) {
      if (candidate.is_chosen()) {
        add_outer(candidate.map * candidate.information, candidate.map, information);
      }
    }
    covariance_ = inverse_of(std::move(information));
    return true;
  }

  /// After that: if the chosen leave its marginal too wide, by more than `price` as twice the
  /// divergence.
  SPECSYNC_DETAIL_COLD bool choose_if_worth(int candidate, double price) {
    Candidate& own = candidates_[candidate];
    Dense covariance = inner(own.map, inner(covariance_, own.map));
    const auto size = static_cast<int>(own.size());
    double gain = 0;
    double widest = 0;
    for (int k = 0; k < size; ++k) {
      gain += covariance(k, k) - 1;
      widest = std::max(widest, covariance(k, k));
    }
    if (widest <= 1 || !factor_in_place(covariance.data(), size)) return false;
    for (int k = 0; k < size; ++k) gain -= 2 * std::log(covariance(k, k));
    if (gain > price) improve(own);
    return gain > price;
  }

  /// Gives each in turn the information that it still lacks.
  SPECSYNC_DETAIL_COLD std::vector<Choice> finish() {
    constexpr int most_sweeps = 6;    // after which the variances gain under a percent
    constexpr double settled = 1e-4;  // the square of a change of information
    for (int sweep = 0; sweep < most_sweeps; ++sweep) {
      double most = 0;
      for (Candidate& candidate : candidates_) {
        if (candidate.is_chosen()) most = std::max(most, improve(candidate));
      }
      if (most < settled) break;
    }
    const Dense constant = matching_constant();
    std::vector<Choice> choices;
    for (std::size_t k = 0; k < candidates_.size(); ++k) {
      const Candidate& own = candidates_[k];
      if (!own.is_chosen()) continue;
      const Dense weighted = own.basis * own.information;
      choices.push_back({static_cast<int>(k), weighted * own.basis.transposed(),
                         weighted * inner(own.map, constant), static_cast<int>(own.size())});
    }
    return choices;
  }

 private:
  /// Of its marginal's information. So each has a whole matrix, which scalar weights can stand for.
  static constexpr double least_share = 0.02;

  /// Each column of `map` and `basis` is one of its standard errors.
  struct Candidate {
    Dense map;    ///< from the Gaussian's coordinates
    Dense basis;  ///< from its own errors
    double log_volume = 0;
    Dense information = {};  ///< empty until it is chosen

    Index size() const { return map.cols(); }
    bool is_chosen() const { return information.rows() > 0; }
  };

  /// The Gaussian's own would put the chosen's mean at its mean. This one makes them pull as it
  /// does where it was linearized, so the map stays. But a mistake that bends the map there may be
  /// taken back, so no more of the pull is matched than noise explains.
  SPECSYNC_DETAIL_COLD Dense matching_constant() const {
    Dense constant = target_.matrix.part(first_row_, target_.matrix.cols() - 1, rank_, 1);
    const double share = std::min(1.0, std::sqrt(rank_ / (constant.squared_norm() + tiny)));
    Dense shift = inner(covariance_, constant);
    shift.add(constant, -1);
    constant.add(shift, share);
    return constant;
  }

  /// Its map, less what the chosen determine.
  SPECSYNC_DETAIL_COLD Dense news_in(const Candidate& candidate) const {
    Dense news = candidate.map;
    for (Index col = 0; col < news.cols(); ++col) {
      for (Index k = 0; k < known_count_; ++k) {
        const double* known = known_.data() + k * rank_;
        axpby(-dot(known, &news(0, col), rank_), known, 1, &news(0, col), rank_);
      }
    }
    return news;
  }

  /// The combinations of its errors that the Gaussian determines.
  SPECSYNC_DETAIL_COLD Candidate determined_part(const Dense& jacobian) const {
    const Index rows = jacobian.rows();
    Echelon parts(Dense(rows, columns_ + rank_ + rows));
    Dense& all = parts.matrix;
    all.add(jacobian.part(0, 0, rows, columns_));
    all.add(identity_of(rows), 1, 0, columns_ + rank_);
    constexpr double cancelled = 1e-7;  // far above the roundoff of a substitution
    auto floors = Vector::filled(columns_, cancelled * std::sqrt(jacobian.squared_norm()));
    for (int k = 0; k < rank_; ++k) {
      const int pivot = target_.pivots[first_row_ + k];
      double* share = &all(0, columns_ + k);
      copy_scaled(1 / target_.matrix(first_row_ + k, pivot), &all(0, pivot), share, rows);
      const double length = std::sqrt(dot(share, share, rows));
      for (int col = 0; col < columns_ && length > 0; ++col) {
        const double entry = target_.matrix(first_row_ + k, col);
        if (entry == 0) continue;
        for (Index row = 0; row < rows; ++row) all(row, col) -= entry * share[row];
        floors[col] += cancelled * length * std::abs(entry);
      }
    }
    parts.reduce(0, columns_, floors);
    const Index left = rows - parts.rank();
    return {all.part(parts.rank(), columns_, left, rank_).transposed(),
            all.part(parts.rank(), columns_ + rank_, left, rows).transposed()};
  }

  /// By Gram and Schmidt, the longest column first, and with the same steps on those of `beside`.
  /// One of which no more than `least` is left goes. Returns the logarithm of their volume.
  SPECSYNC_DETAIL_COLD static double orthonormalize(Dense& columns, Dense* beside, double least) {
    const Index height = columns.rows();
    const auto product = [&](Index a, Index b) {
      return dot(columns.data() + a * height, columns.data() + b * height, height);
    };
    double log_volume = 0;
    Index done = 0;
    for (; done < columns.cols(); ++done) {
      Index longest = done;
      for (Index k = done; k < columns.cols(); ++k) {
        longest = product(k, k) > product(longest, longest) ? k : longest;
      }
      const double length = std::sqrt(product(longest, longest));
      if (!(length > least + tiny)) break;
      log_volume += std::log(length);
      for (Dense* each : {&columns, beside}) {
        if (each == nullptr) continue;
        double* column = &(*each)(0, longest);
        copy_scaled(1 / length, column, column, each->rows());
        if (longest != done) std::swap_ranges(column, column + each->rows(), &(*each)(0, done));
      }
      for (Index k = done + 1; k < columns.cols(); ++k) {
        const double overlap = product(done, k);
        for (Dense* each : {&columns, beside}) {
          if (each != nullptr) axpby(-overlap, &(*each)(0, done), 1, &(*each)(0, k), each->rows());
        }
      }
    }
    for (Dense* each : {&columns, beside}) {
      if (each != nullptr) *each = each->part(0, 0, each->rows(), done);
    }
    return log_volume;
  }

  SPECSYNC_DETAIL_COLD static Dense with_least_share(Dense information) {
    Dense above = information;
    above.add(identity_of(above.rows(), least_share), -1);
    if (factor_in_place(above.data(), static_cast<int>(above.rows()))) return information;
    SymmetricEigen eigen(std::move(information));
    for (Index k = 0; k < above.rows(); ++k) {
      eigen.vectors.scale_row(k, std::sqrt(std::max(eigen.values[k], least_share)));
    }
    return inner(eigen.vectors, eigen.vectors);
  }

  /// Gives it the information that makes its marginal right. Returns the square of the change.
  SPECSYNC_DETAIL_COLD double improve(Candidate& own) {
    const Index size = own.size();
    if (!own.is_chosen()) own.information = Dense(size, size);
    const Dense coupling = inner(covariance_, own.map);
    Dense covariance = inner(own.map, coupling);
    // Each step would double the roundoff that is not symmetric.
    for (Index k = 0; k < size * size; ++k) {
      if (k % size < k / size) covariance(k % size, k / size) = covariance(k / size, k % size);
    }
    const Dense known = inverse_of(covariance);
    Dense wanted = own.information;
    wanted.add(identity_of(size));
    wanted.add(known, -1);
    Dense change = with_least_share(std::move(wanted));
    change.add(own.information, -1);
    own.information.add(change);

    // Woodbury's identity, in a form that holds for a change of either sign.
    Dense narrowing = known;
    narrowing.add(change);
    narrowing = inverse_of(std::move(narrowing));
    narrowing.add(covariance, -1);
    Dense gain(rank_, size);
    add_outer(coupling, known, gain);
    Dense scaled(rank_, size);
    add_outer(gain, narrowing, scaled);
    add_outer(scaled, gain, covariance_);
    return change.squared_norm();
  }

  const Echelon& target_;
  int first_row_;
  int columns_;
  int rank_ = 0;
  Dense known_;  ///< its first columns are an orthonormal basis of what the chosen determine
  Index known_count_ = 0;
  Dense covariance_;  ///< under the chosen, once they are complete
  std::vector<Candidate> candidates_;
};

}  // namespace specsync::detail
