// Both solvers, for the tests and examples. In one unit, what they share is compiled once.

#include <specsync/evaluation.hpp>
#include <specsync/instantiate.hpp>
#include <specsync/online.hpp>

SPECSYNC_INSTANTIATE(2);
template class specsync::OnlineSolver<2>;
template specsync::MeasurementFit specsync::evaluate(const PoseGraph<2>&, const Result<2>&, Handle);
