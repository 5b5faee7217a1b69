// Every public header in a second translation unit, so that a missing `inline` fails to link.

#include <specsync/instantiate.hpp>
#include <specsync/io.hpp>
#include <specsync/online.hpp>
#include <specsync/simulation.hpp>

#ifdef INSTANTIATE_ONCE
SPECSYNC_INSTANTIATE(2);
#endif

#ifdef SPECSYNC_EXTERN_ONLINE_SOLVER
bool links_online_solvers() {
  return specsync::OnlineSolver<2>().update().ok() && specsync::OnlineSolver<3>().update().ok();
}
#endif
