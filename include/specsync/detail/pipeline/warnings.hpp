#pragma once

#include <cstring>
#include <initializer_list>
#include <string>
#include <utility>
#include <vector>

#include "specsync/detail/base/sorting.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

/// Collects warnings, so that each kind is given once and hides none of its causes.
class WarningLog {
 public:
  WarningLog() = default;
  SPECSYNC_DETAIL_COLD WarningLog(WarningLog&&) noexcept = default;
  SPECSYNC_DETAIL_COLD ~WarningLog() = default;

  /// Does nothing for a count of 0. `cause` is a literal that begins the message, and `details` go
  /// on with it. Of the cases of one cause, the message describes that of the highest `gravity`.
  SPECSYNC_DETAIL_COLD void add(WarningKind kind, std::size_t count, const char* cause,
                                std::initializer_list<Phrase> details = {}, double gravity = 0) {
    if (count > 0) add({kind, count, 0, text(cause, joined(details))}, {cause, gravity});
  }

  /// The same, for a cause that is named in the middle of its message.
  SPECSYNC_DETAIL_COLD void add_about(WarningKind kind, std::size_t count, const char* cause,
                                      std::initializer_list<Phrase> message) {
    if (count > 0) add({kind, count, 0, joined(message)}, {cause, 0});
  }

  SPECSYNC_DETAIL_COLD void add(const WarningLog& other) {
    for (Index k = 0; k < other.ranks_.size(); ++k) add(other.cases_[k], other.ranks_[k]);
  }

  /// One for each kind, with its causes by descending gravity.
  SPECSYNC_DETAIL_COLD std::vector<Warning> list() const {
    Vector mildness(ranks_.size());
    for (Index k = 0; k < ranks_.size(); ++k) mildness[k] = -ranks_[k].gravity;
    std::vector<Warning> merged;
    for (const Warning& first : cases_) {
      bool is_listed = false;
      for (const Warning& listed : merged) is_listed = is_listed || listed.kind == first.kind;
      if (is_listed) continue;
      Warning all{first.kind, 0, 0, {}};
      for (const int k : ascending_order(mildness)) {
        if (cases_[k].kind != all.kind) continue;
        all.message = text(all.message, all.count > 0 ? "; also, " : "", cases_[k].message);
        all.count += cases_[k].count;
      }
      merged.push_back(std::move(all));
    }
    return merged;
  }

 private:
  struct Rank {
    const char* cause;
    double gravity;
  };

  SPECSYNC_DETAIL_COLD void add(Warning warning, Rank rank) {
    for (Index k = 0; k < ranks_.size(); ++k) {
      if (cases_[k].kind != warning.kind || std::strcmp(ranks_[k].cause, rank.cause) != 0) continue;
      cases_[k].count += warning.count;
      if (rank.gravity > ranks_[k].gravity) {
        cases_[k].message = std::move(warning.message);
        ranks_[k] = rank;
      }
      return;
    }
    cases_.push_back(std::move(warning));
    ranks_.push_back(rank);
  }

  std::vector<Warning> cases_;  ///< one for each cause
  Buffer<Rank> ranks_;
};

/// Adds to a list, which keeps one warning of each kind.
SPECSYNC_DETAIL_COLD inline void merge_into(std::vector<Warning>& list, const Warning& warning) {
  for (Warning& listed : list) {
    if (listed.kind != warning.kind) continue;
    if (listed.message.find(warning.message) != std::string::npos) return;
    listed.message = text(listed.message, "; also, ", warning.message);
    listed.count += warning.count;
    return;
  }
  list.push_back(warning);
}

/// What roundoff has harmed, from the mildest to the gravest.
enum class RoundoffHarm { bounds, certificate, eigenvectors, poses };

inline void warn_of_roundoff(WarningLog& warnings, RoundoffHarm harm, const char* cause,
                             std::initializer_list<Phrase> details = {}) {
  warnings.add(WarningKind::rounding, 1, cause, details, static_cast<double>(harm));
}

}  // namespace specsync::detail
