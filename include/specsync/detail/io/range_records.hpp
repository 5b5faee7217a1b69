#pragma once

#include <cmath>
#include <string>

#include "specsync/detail/io/interpretation.hpp"
#include "specsync/detail/io/records.hpp"
#include "specsync/ranges_and_bearings.hpp"

// Between ranges and bearings and their g2o records.

namespace specsync::detail {

/// Throws an InputError that names the cause.
template <int d>
RangeOrBearing<d> range_or_bearing_from(const Record& record, double information,
                                        const PoseMap<d>& mounts) {
  const Tag& tag = *record.tag;
  const auto mount = [&](int end) {
    return end < tag.mounts ? declared_mount(mounts, record.ids[2 + end]) : Frame<d>{};
  };
  const double value = record.numbers[0];
  const Range<d> range{value, information, to_eigen(mount(0).translation)};
  RangeOrBearing<d> read{record.ids[0], record.ids[1], range};
  if (tag.role == Role::bearing) {
    const Small<d> direction =
        d == 2 ? Small<d>{{std::cos(value), std::sin(value)}} : Small<d>::at(record.numbers.data());
    read.residual = Bearing<d>{to_eigen(mount(0).rotation * direction), information, range.antenna};
  } else if (!is_of_landmark(tag.kind)) {
    read.residual = PoseRange<d>{range, to_eigen(mount(1).translation)};
  }
  std::visit([](const auto& residual) { residual.validate(); }, read.residual);
  return read;
}

/// Of its first pose.
template <int d>
Translation<d> sensor_of(const RangeOrBearing<d>& given) {
  return given.is_bearing() ? std::get<Bearing<d>>(given.residual).sensor : given.range()->antenna;
}

/// A point that meets it, in the frame of its first pose: for a landmark that has no better place.
template <int d>
Translation<d> point_meeting(const RangeOrBearing<d>& given) {
  return sensor_of(given) + (given.is_bearing()
                                 ? std::get<Bearing<d>>(given.residual).direction.normalized()
                                 : given.range()->range * Translation<d>::UnitY());
}

/// `offset(lever)` may append a sensor offset, and returns its id.
template <int d>
void append_range_or_bearing(std::string& out, const RangeOrBearing<d>& given,
                             Callback<Id(const Translation<d>&)> offset) {
  const auto* between = std::get_if<PoseRange<d>>(&given.residual);
  std::string offsets;
  if (!sensor_of(given).isZero(0) || (between != nullptr && !between->to_antenna.isZero(0))) {
    append_field(offsets, offset(sensor_of(given)));
    if (between != nullptr) append_field(offsets, offset(between->to_antenna));
  }
  const char* point = d == 2 ? "_XY" : "_XYZ";
  out += text(given.is_bearing() ? "EDGE_BEARING_SE" : "EDGE_RANGE_SE", d,
              between != nullptr ? "" : point, offsets.empty() ? " " : "_OFFSET ", given.from, ' ',
              given.to, offsets);
  if (const auto* bearing = std::get_if<Bearing<d>>(&given.residual)) {
    const Translation<d>& ray = bearing->direction;
    d == 2 ? append_field(out, std::atan2(ray[1], ray[0])) : append_point<d>(out, ray);
  } else {
    append_field(out, given.range()->range);
  }
  append_field(out, given.information());
  out += '\n';
}

}  // namespace specsync::detail
