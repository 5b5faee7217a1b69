#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/detail/factors/edge.hpp"

namespace specsync::detail {

/// How an edge fits the present values, or the sum of that over edges.
struct EdgeFit {
  double chi2 = 0;
  double cost = 0;      ///< the same, under its kernel
  double tested = 0;    ///< the same, but only what noise would cost if the kernel discounts it
  double gap = 0;       ///< between its true pull and its linear model's, as a cost
  double roundoff = 0;  ///< a cost that is not worth a step, however exact the data

  void add(double sign, const EdgeFit& other) {
    chi2 += sign * other.chi2;
    cost += sign * other.cost;
    tested += sign * other.tested;
    gap += sign * other.gap;
    roundoff += sign * other.roundoff;
  }
};

/// What the batch call's tests of a map would say of an edge.
enum class Strain : std::uint8_t {
  none,
  suspect,  ///< it has no kernel, and noise does not explain it
  within_kernel,
  discounted,
  torn,  ///< a step of the odometry that is discounted
};

/// The fit of each edge, and their running totals.
class EdgeFits {
 public:
  void make_room(Index edges) {
    while (fits_.size() < edges) {
      fits_.push_back({});
      strains_.push_back(Strain::none);
    }
  }

  const EdgeFit& operator[](int e) const { return fits_[e]; }

  void set(int e, const EdgeFit& fit) {
    turnover_.add(1, fit);
    total_.add(-1, fits_[e]);
    total_.add(1, fits_[e] = fit);
  }

  template <int d>
  void set_strain(const Edge<d>& edge, Strain strain) {
    Strain& own = strains_[edge.source];
    if (own == strain) return;
    if (own != Strain::none) --group(own).count[edge.sensor()];
    own = strain;
    if (own == Strain::none) return;
    ++group(own).count[edge.sensor()];
    group(own).latest = edge.source;
  }

  std::size_t count(Strain strain, std::size_t sensor) const { return group(strain).count[sensor]; }

  /// An edge that has that strain, and for choice the last to get it; or `absent`.
  int example_of(Strain strain) const {
    const int latest = group(strain).latest;
    if (latest == absent || strains_[latest] == strain) return latest;
    const Strain* found = std::find(strains_.begin(), strains_.end(), strain);
    return found == strains_.end() ? absent : static_cast<int>(found - strains_.begin());
  }

  /// It is summed anew once a member has lost digits to what has passed through it.
  const EdgeFit& total() {
    constexpr double most_turnover = 1e6;  // which leaves ten digits
    const auto is_sound = [&](double turnover, double sum) {
      return turnover <= most_turnover * (sum + total_.roundoff);
    };
    if (is_sound(turnover_.chi2, total_.chi2) && is_sound(turnover_.cost, total_.cost) &&
        is_sound(turnover_.tested + turnover_.gap + turnover_.roundoff, total_.tested)) {
      return total_;
    }
    total_ = {};
    for (const EdgeFit& fit : fits_) total_.add(1, fit);
    turnover_ = total_;
    return total_;
  }

 private:
  struct Group {
    std::array<std::size_t, sensors> count{};
    int latest = absent;
  };

  Group& group(Strain strain) { return groups_[static_cast<std::size_t>(strain)]; }
  const Group& group(Strain strain) const { return groups_[static_cast<std::size_t>(strain)]; }

  Buffer<EdgeFit> fits_;
  Buffer<Strain> strains_;
  std::array<Group, static_cast<std::size_t>(Strain::torn) + 1> groups_{};
  EdgeFit total_;
  EdgeFit turnover_;
};

}  // namespace specsync::detail
