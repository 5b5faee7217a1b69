#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <vector>

#include "specsync/detail/online/smoother.hpp"
#include "specsync/detail/pipeline/alarm.hpp"

// The batch call's tests of a map, from running totals. An update warns of what it has made worse.

namespace specsync::detail {

template <int d>
SPECSYNC_DETAIL_COLD std::string name_of(const OnlineGraph<d>& graph, int e) {
  const OnlineEdge<d>& edge = graph.edges[e];
  return edge.residual != nullptr ? edge.residual->describe(graph.store.handle(e))
                                  : name_of<d>(static_cast<const Edge<d>&>(edge));
}

struct Symptoms {
  CountsBySensor doubted{};
  CountsBySensor lost{};  ///< of those
  CountsBySensor with_kernel{};
  CountsBySensor discounted{};  ///< of those
  std::size_t suspects = 0;
  std::size_t torn = 0;
  double excess = 0;  ///< chi2 per degree of freedom, if noise does not explain that; else 0

  template <int d>
  void count(const OnlineGraph<d>& graph, int e, Standing standing, int sign) {
    if (standing == Standing::waiting || !graph.is_doubted(e)) return;
    const std::size_t sensor = graph.edges[e].sensor();
    const auto change = static_cast<std::size_t>(sign);
    doubted[sensor] += change;
    if (standing == Standing::held_back) lost[sensor] += change;
  }

  template <int d>
  void read(Smoother<d>& smoother) {
    const EdgeFits& fits = smoother.fits();
    suspects = torn = 0;
    for (std::size_t sensor = 0; sensor < sensors; ++sensor) {
      suspects += fits.count(Strain::suspect, sensor);
      torn += fits.count(Strain::torn, sensor);
      discounted[sensor] =
          fits.count(Strain::discounted, sensor) + fits.count(Strain::torn, sensor);
      with_kernel[sensor] = discounted[sensor] + fits.count(Strain::within_kernel, sensor);
    }
    const double freedoms = std::max(smoother.system().redundancy(), 1.0);
    const double cost = smoother.total().tested;
    const bool is_plausible =
        cost <= freedoms || cost <= plausible_chi2(static_cast<Index>(freedoms));
    excess = is_plausible ? 0 : cost / freedoms;
  }

  /// `unexplained` is what the new measurements have added to the cost, if noise would not.
  template <int d>
  void warn_of_changes(WarningLog& warnings, const Symptoms& before, const Smoother<d>& smoother,
                       double unexplained, bool rejects) const {
    const OnlineGraph<d>& graph = smoother.graph();
    const char* advice = rejects ? ", even after rejection" : "; try --robust (robust.enabled)";
    if (unexplained > 0) {
      warnings.add(
          WarningKind::suspect_closures, 1, "the new measurements add ",
          {rounded(unexplained),
           " to chi2, which points to a false one or to overconfident information", advice});
    } else if (excess > 0 && before.excess == 0) {
      warnings.add(
          WarningKind::suspect_closures, 1, "chi2 per degree of freedom has risen to ",
          {rounded(excess), ", which points to false measurements or to overconfident information",
           advice});
    } else if (suspects > before.suspects && !rejects) {
      warnings.add(WarningKind::suspect_closures, suspects - before.suspects,
                   "noise does not explain the residual of ",
                   {name_of(graph, smoother.fits().example_of(Strain::suspect)), advice});
    }
    if (torn > before.torn) {
      warn_of_torn_odometry(warnings, name_of(graph, smoother.fits().example_of(Strain::torn)));
    }
    for (std::size_t sensor = 0; sensor < sensors; ++sensor) {
      if (lost[sensor] > 0 && 2 * before.lost[sensor] <= before.doubted[sensor]) {
        warn_if_most_rejected(warnings, sensor, lost[sensor], doubted[sensor]);
      }
      if (is_mostly_discounted(sensor) && !before.is_mostly_discounted(sensor)) {
        warnings.add(WarningKind::most_rejected, discounted[sensor], "the kernels discount most ",
                     {plural_name_of(sensor), " (", discounted[sensor], " of ", with_kernel[sensor],
                      "); check their information and the front end"});
      }
    }
  }

 private:
  bool is_mostly_discounted(std::size_t sensor) const {
    return 2 * discounted[sensor] > with_kernel[sensor];
  }
};

/// If two nodes that the leaving edges had joined, directly or through nodes that leave too, are
/// now in separate maps. The smoother has the next version.
template <int d>
SPECSYNC_DETAIL_APART void warn_of_split(WarningLog& warnings, Smoother<d>& smoother) {
  const OnlineGraph<d>& graph = smoother.graph();
  const std::vector<int>& touched = graph.waiting.touched;
  const auto count = static_cast<int>(touched.size());
  DisjointSets joined(count);
  for (const int e : graph.waiting.leaving) {
    int first = absent;
    for (const int end : graph.edges[e].ends()) {
      if (graph.edges[e].standing != Standing::in_use || end == graph.world ||
          is_variable(graph.nodes[end].kind)) {
        continue;
      }
      const int place = graph.place_among(touched, end);
      joined.join(first = first == absent ? place : first, place);
    }
  }
  auto survivors = Buffer<int>::filled(count, absent);
  for (int k = 0; k < count; ++k) {
    const OnlineNode<d>& node = graph.nodes[touched[k]];
    if (!node.is_in(Version::next)) continue;
    const int other = std::exchange(survivors[joined.find(k)], touched[k]);
    if (other == absent || !smoother.system().are_apart({other, touched[k]})) continue;
    const auto name = [](const OnlineNode<d>& each) {
      return text(each.kind == NodeKind::pose ? "pose " : "landmark ", each.id);
    };
    warnings.add(WarningKind::several_components, 1, "a removal has split the map",
                 {" between ", name(graph.nodes[other]), " and ", name(node),
                  "; nothing says any more how the parts lie to each other"});
  }
}

}  // namespace specsync::detail
