#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <algorithm>
#include <cmath>

#include "specsync/detail/base/platform.hpp"

namespace specsync {

/// What takes the place of a measurement's s = e^T W e in the cost, for the width a.
enum class Loss {
  none,           ///< s
  huber,          ///< s up to a^2, then 2 a sqrt(s) - a^2
  cauchy,         ///< a^2 log(1 + s / a^2)
  geman_mcclure,  ///< a^2 s / (a^2 + s)
};

/// A robust kernel. The width is in standard deviations of the whole error, as in Ceres and GTSAM,
/// and must be positive and finite.
struct Kernel {
  Loss loss = Loss::none;
  double width = 4;  ///< 99% of true poses in space are within it

  static Kernel huber(double width) { return {Loss::huber, width}; }
  static Kernel cauchy(double width) { return {Loss::cauchy, width}; }
  static Kernel geman_mcclure(double width) { return {Loss::geman_mcclure, width}; }

  /// Of a measurement that has this chi2.
  SPECSYNC_DETAIL_APART double cost(double chi2) const {
    const double ratio = over_squared_width(chi2);
    if (loss == Loss::huber && ratio > 1) return width * (2 * std::sqrt(chi2) - width);
    if (loss == Loss::cauchy && ratio > 0) return chi2 * (std::log1p(ratio) / ratio);
    return loss == Loss::geman_mcclure ? chi2 / (1 + ratio) : chi2;
  }

  /// The slope of that cost: the share of its information that the measurement keeps.
  SPECSYNC_DETAIL_APART double weight(double chi2) const {
    const double ratio = over_squared_width(chi2);
    if (loss == Loss::huber && ratio > 1) return width / std::sqrt(chi2);
    if (loss == Loss::cauchy) return 1 / (1 + ratio);
    return loss == Loss::geman_mcclure ? 1 / (1 + ratio) / (1 + ratio) : 1;
  }

 private:
  /// The square of an extreme width would overflow.
  double over_squared_width(double chi2) const {
    return std::min(chi2 / width / width, detail::huge);
  }
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
