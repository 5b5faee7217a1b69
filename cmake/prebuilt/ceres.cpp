// Ceres's automatic differentiation, compiled once for the tests and examples.

#include "ceres/pose_graph_problem.hpp"
#include "ceres/residual_problem.hpp"

EXAMPLES_CERES_TEMPLATES(template, 2);
EXAMPLES_CERES_TEMPLATES(template, 3);
template examples::CeresDrive examples::solve_drive_with_ceres<>(Example, const Drive&, double,
                                                                 bool);
