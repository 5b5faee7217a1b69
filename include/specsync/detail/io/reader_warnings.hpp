#pragma once

#include <algorithm>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "specsync/detail/io/fields.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

/// Counts a file's oddities, so that each kind makes one warning.
class ReaderWarnings {
 public:
  /// In an Open3D file, where the edges and then the nodes stand for the lines.
  std::optional<std::size_t> first_node;

  void note(WarningKind kind, std::size_t line) {
    Warning& warning = by_kind_.try_emplace(kind, Warning{kind, 0, line, {}}).first->second;
    warning.first_line = std::min(warning.first_line, line);
    ++warning.count;
  }

  void note_unreadable(const std::string& fault, std::size_t line) {
    if (first_fault_.empty()) first_fault_ = fault;
    note(WarningKind::unreadable_record, line);
  }

  bool has_only(WarningKind kind) const {
    return by_kind_.size() == 1 && by_kind_.count(kind) == 1;
  }

  void note_skipped_tag(std::string_view tag, std::size_t line) {
    constexpr std::size_t most_listed = 30;
    note(WarningKind::skipped_tags, line);
    std::string name = excerpt(tag);
    if (skipped_.size() >= most_listed && skipped_.count(name) == 0) name = "others";
    ++skipped_[name];
  }

  std::vector<Warning> list() const {
    std::vector<Warning> warnings;
    for (auto [kind, warning] : by_kind_) {
      warning.message =
          text(describe(kind), " (", counted(warning.count, first_node ? "item" : "line"),
               ", first at ", place_of(warning.first_line), ")");
      warnings.push_back(warning);
    }
    return warnings;
  }

 private:
  std::string place_of(std::size_t line) const {
    if (!first_node) return text("line ", line);
    return line < *first_node ? text("edges[", line - 1, ']')
                              : text("nodes[", line - *first_node, ']');
  }

  std::string describe(WarningKind kind) const {
    switch (kind) {
      case WarningKind::missing_information:
        return "edges without information take the identity";
      case WarningKind::zero_information:
        return "an information block with a diagonal entry of zero or less gets weight 0";
      case WarningKind::weightless_edge:
        return "skipped edges whose information gives neither rotation nor translation a weight";
      case WarningKind::damaged_information:
        return "an information block that is not positive definite takes the file's median weight";
      case WarningKind::ambiguous_order:
        return "the information fits g2o's order no better than TORO's; it is read in g2o's";
      case WarningKind::ambiguous_noise:
        return "ODOMETRY, EDGE2, EDGE3, LANDMARK and POINT3 are read as information, but iSAM "
               "writes a square root there and GTSAM may mean a covariance: choose with --noise "
               "(ReadOptions::noise). EDGE3's matrix is read with the translation first, where "
               "GTSAM has the rotation";
      case WarningKind::conflicting_vertex:
        return "a repeated vertex disagrees with the first of its id; if the file holds two maps "
               "with the same ids, they are merged into one";
      case WarningKind::ignored_fix:
        return "only a component's first FIX vertex keeps its pose, and the others move, since the "
               "relative poses alone are read";
      case WarningKind::landmarks_left_behind:
        return "landmarks are left behind: they keep their values while the poses move";
      case WarningKind::unreadable_record:
        return "skipped landmarks, priors, ranges or bearings that cannot be read; of the first: " +
               first_fault_;
      case WarningKind::stray_numbers:
        return "skipped lines of leftover numbers";
      case WarningKind::self_loop:
        return "skipped self loops";
      case WarningKind::negative_id:
        return "skipped records with a negative id";
      case WarningKind::unused_vertex:
        return "vertices that no usable edge touches keep their values";
      case WarningKind::shared_id:
        return "landmarks have the ids of poses, and are taken for other things than those";
      case WarningKind::landmark_first:
        return "skipped sightings that name the landmark first, as RTAB-Map's of markers do: they "
               "are in the marker's axes, which the file lacks; export markers with their "
               "orientations";
      case WarningKind::ignored_offset:
        return "ignored sensor offsets: a position prior's, as g2o does, or one that repeats an id";
      default:
        break;
    }
    std::string listed;
    for (const auto& [tag, count] : skipped_) {
      listed += text(listed.empty() ? "" : ", ", tag, " x", count);
    }
    return "skipped records of other kinds: " + listed;
  }

  std::map<WarningKind, Warning> by_kind_;
  std::string first_fault_;
  std::map<std::string, std::size_t> skipped_;
};

}  // namespace specsync::detail
