#pragma once

#include "specsync/detail/base/buffer.hpp"

namespace specsync::detail {

/// How an edge fits the present values, or the sum of that over edges.
struct EdgeFit {
  double chi2 = 0;
  double cost = 0;      ///< the same, under its kernel
  double gap = 0;       ///< between its true pull and its linear model's, as a cost
  double roundoff = 0;  ///< a cost that is not worth a step, however exact the data

  void add(double sign, const EdgeFit& other) {
    chi2 += sign * other.chi2;
    cost += sign * other.cost;
    gap += sign * other.gap;
    roundoff += sign * other.roundoff;
  }
};

/// The fit of each edge, and their running total.
class EdgeFits {
 public:
  void make_room(Index edges) {
    while (fits_.size() < edges) fits_.push_back({});
  }

  const EdgeFit& operator[](int e) const { return fits_[e]; }

  void set(int e, const EdgeFit& fit) {
    turnover_ += fit.chi2 + fit.gap + fit.roundoff;
    total_.add(-1, fits_[e]);
    total_.add(1, fits_[e] = fit);
  }

  /// It is summed anew once it has lost digits to what has passed through it.
  const EdgeFit& total() {
    constexpr double most_turnover = 1e6;  // which leaves ten digits
    if (turnover_ <= most_turnover * (total_.cost + total_.roundoff)) return total_;
    total_ = {};
    for (const EdgeFit& fit : fits_) total_.add(1, fit);
    turnover_ = total_.cost;
    return total_;
  }

 private:
  Buffer<EdgeFit> fits_;
  EdgeFit total_;
  double turnover_ = 0;
};

}  // namespace specsync::detail
