// Both solvers, for the tests and examples. In one unit, what they share is compiled once.

#include <specsync/evaluation.hpp>
#include <specsync/instantiate.hpp>
#include <specsync/online.hpp>

SPECSYNC_INSTANTIATE(3);
template class specsync::OnlineSolver<3>;
template specsync::MeasurementFit specsync::evaluate(const PoseGraph<3>&, const Result<3>&, Handle);
