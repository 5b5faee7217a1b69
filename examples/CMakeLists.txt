find_package(CLI11 QUIET)
if(NOT TARGET CLI11::CLI11)
  specsync_download_headers(CLI11::CLI11 cli11 https://github.com/CLIUtils/CLI11.git v2.1.2 include)
endif()

# Targets carry a prefix so that they cannot collide with a parent's; the programs do not.
function(specsync_add_example name source)
  add_executable(specsync_${name} ${source})
  set_target_properties(specsync_${name} PROPERTIES OUTPUT_NAME ${name})
  target_include_directories(specsync_${name} PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(specsync_${name} PRIVATE specsync_compiled CLI11::CLI11 ${ARGN})
endfunction()

specsync_add_example(spectral_init program/main.cpp specsync_compiled_online
                     nlohmann_json::nlohmann_json)
foreach(name minimal tutorial gps_fusion extend_map stages make_cube cube_sweeps paper_table
             outlier_sweep)
  specsync_add_example(${name} ${name}.cpp)
  specsync_optimize_lightly(specsync_${name})
endforeach()

specsync_add_example(lidar_back_end lidar_back_end.cpp specsync_compiled_online)
specsync_optimize_lightly(specsync_lidar_back_end)
if(UNIX)  # for getrusage
  specsync_add_example(sliding_window sliding_window.cpp specsync_compiled_online)
endif()

find_package(Ceres 2.1 QUIET)
if(Ceres_FOUND)
  specsync_add_example(ceres_handoff ceres/handoff.cpp Ceres::ceres)
  specsync_add_example(kernel_table ceres/kernel_table.cpp Ceres::ceres)
endif()

find_package(benchmark QUIET)
if(benchmark_FOUND)
  specsync_add_example(benchmark benchmark/main.cpp benchmark::benchmark)
  find_path(SPECSYNC_SPQR_INCLUDE SuiteSparseQR.hpp PATH_SUFFIXES suitesparse)
  find_library(SPECSYNC_SPQR spqr)
  find_library(SPECSYNC_CHOLMOD cholmod)
  if(SPECSYNC_SPQR_INCLUDE AND SPECSYNC_SPQR AND SPECSYNC_CHOLMOD)
    target_include_directories(specsync_benchmark SYSTEM PRIVATE ${SPECSYNC_SPQR_INCLUDE})
    target_link_libraries(specsync_benchmark PRIVATE ${SPECSYNC_SPQR} ${SPECSYNC_CHOLMOD})
    target_compile_definitions(specsync_benchmark PRIVATE SPECSYNC_HAVE_SPQR)
  endif()
endif()
