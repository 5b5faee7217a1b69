find_package(CLI11 QUIET)
if(NOT TARGET CLI11::CLI11)
  specsync_download_headers(CLI11::CLI11 cli11 https://github.com/CLIUtils/CLI11.git v2.1.2 include)
endif()

# Targets carry a prefix so that they cannot collide with a parent's; the programs do not.
function(specsync_add_example name source)
  specsync_add_program(specsync_${name} ${source})
  set_target_properties(specsync_${name} PROPERTIES OUTPUT_NAME ${name})
  target_include_directories(specsync_${name}_sources PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(specsync_${name}_sources PUBLIC CLI11::CLI11 ${ARGN})
endfunction()

if(SPECSYNC_DEFER_EXTRAS)
  specsync_add_example(spectral_init "NO_EXTRAS;program/main.cpp" nlohmann_json::nlohmann_json)
  target_compile_definitions(specsync_spectral_init_sources PRIVATE
                             EXAMPLES_BUILD_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/run.sh"
                             EXAMPLES_BUILD_FOLDER="${PROJECT_BINARY_DIR}")
  specsync_optimize(specsync_spectral_init g)  # it compiles a sixth sooner than at 1
else()
  specsync_add_example(spectral_init program/main.cpp nlohmann_json::nlohmann_json)
  specsync_optimize(specsync_spectral_init 1)
endif()

set(examples minimal tutorial gps_fusion extend_map stages make_cube cube_sweeps paper_table
             outlier_sweep lidar_back_end second_day monocular beacons)
if(UNIX)  # for getrusage
  list(APPEND examples sliding_window lifelong)
endif()
foreach(name ${examples})
  specsync_add_example(${name} ${name}.cpp)
  specsync_optimize(specsync_${name} 1)
endforeach()

find_package(Threads REQUIRED)
target_link_libraries(specsync_lidar_back_end_sources PUBLIC Threads::Threads)

specsync_add_example(residuals residuals/main.cpp)
specsync_optimize(specsync_residuals 1)

find_package(Ceres 2.1 QUIET)
if(Ceres_FOUND)
  add_library(specsync_prebuilt_ceres STATIC EXCLUDE_FROM_ALL
              ${PROJECT_SOURCE_DIR}/cmake/prebuilt/ceres.cpp)
  target_include_directories(specsync_prebuilt_ceres PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
  target_compile_definitions(specsync_prebuilt_ceres PUBLIC EXAMPLES_EXTERN_CERES)
  target_link_libraries(specsync_prebuilt_ceres PUBLIC specsync_development Ceres::ceres)
  specsync_add_example(ceres_handoff ceres/handoff.cpp specsync_prebuilt_ceres)
  specsync_add_example(kernel_table ceres/kernel_table.cpp specsync_prebuilt_ceres)
  specsync_add_example(residual_table ceres/residual_table.cpp specsync_prebuilt_ceres)
  specsync_add_example(similarity_table ceres/similarity_table.cpp specsync_prebuilt_ceres)
  specsync_add_example(range_table ceres/range_table.cpp specsync_prebuilt_ceres)
  specsync_optimize(specsync_range_table 1)
  specsync_optimize(specsync_ceres_handoff 1)
  specsync_optimize(specsync_kernel_table 1)
endif()

find_package(benchmark QUIET)
if(benchmark_FOUND)
  specsync_add_example(benchmark benchmark/main.cpp benchmark::benchmark)
  find_path(SPECSYNC_SPQR_INCLUDE SuiteSparseQR.hpp PATH_SUFFIXES suitesparse)
  find_library(SPECSYNC_SPQR spqr)
  find_library(SPECSYNC_CHOLMOD cholmod)
  if(SPECSYNC_SPQR_INCLUDE AND SPECSYNC_SPQR AND SPECSYNC_CHOLMOD)
    target_include_directories(specsync_benchmark_sources SYSTEM PRIVATE ${SPECSYNC_SPQR_INCLUDE})
    target_link_libraries(specsync_benchmark_sources PUBLIC ${SPECSYNC_SPQR} ${SPECSYNC_CHOLMOD})
    target_compile_definitions(specsync_benchmark_sources PRIVATE SPECSYNC_HAVE_SPQR)
  endif()
endif()
