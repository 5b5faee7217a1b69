#pragma once

namespace specsync {

/// What takes the place of the measurements of a pose or landmark that is marginalized.
enum class Summary {
  /// A few ordinary measurements among its neighbours, which say nearly the same. For thinning a
  /// map: the graph stays sparse, and certificates and g2o files still apply.
  sparse,
  /// Residuals that keep every correlation, and hold however the map turns later. For a sliding
  /// window: each joins all the neighbours, so in a map with loops they would grow without end.
  joint,
};

}  // namespace specsync
