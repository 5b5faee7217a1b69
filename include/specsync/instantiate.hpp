#pragma once

#include "specsync/specsync.hpp"

/// Compiles the solver for one dimension. Write it in one source file, outside any namespace, and
/// define SPECSYNC_EXTERN_TEMPLATES for all files, which then no longer compile the solver.
#define SPECSYNC_INSTANTIATE(d)                                                                 \
  template class specsync::DataMatrix<d>;                                                       \
  template specsync::Result<d> specsync::detail::solve(const FactorList<d>&, const Options<d>&, \
                                                       const PoseMap<d>*);                      \
  template specsync::Result<d> specsync::spectral_init(const PoseGraph<d>&, const Options<d>&)
