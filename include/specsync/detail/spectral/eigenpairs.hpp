#pragma once

#include "specsync/detail/spectral/numerics/matrix_free.hpp"
#include "specsync/detail/spectral/numerics/shift_invert.hpp"

namespace specsync::detail {

/// On the problem's route, and by the factor if the matrix-free iteration stalls.
template <int d>
SPECSYNC_DETAIL_COLD Spectrum<d> smallest_eigenpairs(Problem<d>& problem, int count,
                                                     const EigenOptions& options) {
  if (problem.route() == Route::matrix_free && !is_tiny(problem.size(), count)) {
    Spectrum<d> spectrum = MatrixFreeEigensolver<d>(problem, options).smallest(count);
    if (spectrum.converged()) return spectrum;
    problem.fall_back_to_factor();
  }
  Spectrum<d> spectrum = ShiftInvert<d>(problem, count, options).run();
  if (!spectrum.converged() && quickest(options).solver != options.solver) {
    spectrum = ShiftInvert<d>(problem, count, quickest(options)).run();  // in fewer products
  }
  if (spectrum.converged()) return spectrum;
  throw NumericalError(text("the eigensolver did not converge in eigen.max_products = ",
                            options.max_products, " products"));
}

}  // namespace specsync::detail
