#pragma once

// The solver and its stages. Files are in <specsync/io.hpp>, simulation in
// <specsync/simulation.hpp>.

#include "specsync/data_matrix.hpp"
#include "specsync/evaluation.hpp"
#include "specsync/guarantees.hpp"
#include "specsync/laplacians.hpp"
#include "specsync/odometry.hpp"
#include "specsync/orbit_distance.hpp"
#include "specsync/projection.hpp"
#include "specsync/ranges_and_bearings.hpp"
#include "specsync/residual.hpp"
#include "specsync/spectral_init.hpp"
#include "specsync/version.hpp"
