#pragma once

#include <algorithm>

#include "specsync/detail/online/gate.hpp"
#include "specsync/detail/online/verdicts.hpp"

namespace specsync::detail {

/// What is removed or released may have been the reason why others were held back. So each of those
/// is tested again. A window removes something at every update, so the tests are rationed: a lone
/// removal gets them at once, and many share them over the next updates.
class Appeals {
 public:
  void open(int edge_slots) { slots_left_ = edge_slots; }

  /// An edge that would now be let in, and has not appealed before; or `absent`.
  template <int d>
  int hear(Smoother<d>& smoother, const Verdicts& verdicts, const RobustOptions& options) {
    const OnlineGraph<d>& graph = smoother.graph();
    credit_ = std::min(credit_ + credit_per_update, most_credit);
    for (; slots_left_ > 0 && credit_ > 0; --slots_left_, --credit_) {
      const int e = next_slot_ = (next_slot_ > 0 ? next_slot_ : graph.edge_slots()) - 1;
      const OnlineEdge<d>& edge = graph.edges[e];
      if (edge.standing != Standing::held_back || edge.has_appealed || edge.is_leaving ||
          !smoother.has_all_ends(edge) || smoother.system().has_edge(e)) {
        continue;
      }
      credit_ -= price_of_test;
      if (innovation_of(smoother, edge).of_offset <= verdicts.limit(edge.axes, options)) return e;
    }
    return absent;
  }

  template <class Archive>
  void saved_fields(Archive& archive) {
    archive(credit_, slots_left_, next_slot_);
  }

  /// For fields that were read.
  bool is_sound(int edge_slots) const {
    return credit_ >= -most_credit && credit_ <= most_credit && slots_left_ >= 0 &&
           slots_left_ <= edge_slots && next_slot_ >= 0 && next_slot_ <= edge_slots;
  }

 private:
  // In the time that it takes to pass over one slot.
  static constexpr Index price_of_test = 256;
  static constexpr Index credit_per_update = 4 * price_of_test;
  static constexpr Index most_credit = 256 * price_of_test;

  Index credit_ = most_credit;
  int slots_left_ = 0;
  int next_slot_ = 0;
};

}  // namespace specsync::detail
