// Marginalization and saved states, compiled once for the tests and examples.

#include <specsync/marginalize.hpp>
#include <specsync/online_file.hpp>

namespace specsync {

template PoseGraph<2> marginalized(const PoseGraph<2>&, const Result<2>&, const std::vector<Id>&,
                                   const std::vector<Id>&, Summary);
template PoseGraph<3> marginalized(const PoseGraph<3>&, const Result<3>&, const std::vector<Id>&,
                                   const std::vector<Id>&, Summary);
template void detail::summarize_going(OnlineGraph<2>&);
template void detail::summarize_going(OnlineGraph<3>&);
template struct detail::StateFile<2>;
template struct detail::StateFile<3>;

}  // namespace specsync
