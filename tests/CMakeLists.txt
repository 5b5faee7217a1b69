find_package(GTest QUIET)
if(NOT TARGET GTest::gmock)
  set(INSTALL_GTEST OFF)
  specsync_download(googletest https://github.com/google/googletest.git release-1.12.1 . unused)
endif()
find_package(Threads REQUIRED)
include(GoogleTest)

specsync_add_program(specsync_unit_tests
               pose_graph_test.cpp geometry_test.cpp data_matrix_test.cpp simulation_test.cpp
               bounds_test.cpp workspace_test.cpp linalg_test.cpp indexed_graph_test.cpp
               spectral_init_test.cpp refinement_test.cpp robust_test.cpp rounding_test.cpp
               whole_graph_test.cpp full_information_test.cpp failure_test.cpp warnings_test.cpp
               fusion_test.cpp goodness_of_fit_test.cpp covariance_test.cpp
               rejection_scenes_test.cpp doubts_test.cpp judge_test.cpp kernel_test.cpp
               online_test.cpp online_property_test.cpp online_rejection_test.cpp
               online_history_test.cpp online_ordinary_test.cpp online_review_test.cpp
               marginalization_test.cpp window_test.cpp saved_state_test.cpp
               similarity_test.cpp online_similarity_test.cpp similarity_file_test.cpp
               residual_test.cpp residual_scenes_test.cpp online_residual_test.cpp
               range_test.cpp online_range_test.cpp range_file_test.cpp
               reader_test.cpp writer_test.cpp whole_file_test.cpp foreign_file_test.cpp open3d_test.cpp
               eigensolver_test.cpp safeguard_test.cpp datasets_test.cpp)
set(sources specsync_unit_tests_sources)
target_link_libraries(${sources} PUBLIC GTest::gmock GTest::gtest_main Threads::Threads)
target_include_directories(${sources} PRIVATE ${PROJECT_SOURCE_DIR}/examples)
target_compile_definitions(${sources} PRIVATE SPECSYNC_SOURCES="${PROJECT_SOURCE_DIR}")
specsync_optimize(specsync_unit_tests 0)
# Eigen and GoogleTest take most of a test file's compile time, so the files share them.
if(NOT DEFINED CMAKE_UNITY_BUILD)
  set_target_properties(${sources} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endif()
gtest_discover_tests(specsync_unit_tests DISCOVERY_TIMEOUT 60)

if(SPECSYNC_BUILD_EXAMPLES)
  target_sources(${sources} PRIVATE program_test.cpp dead_reckoning_test.cpp recipes_test.cpp)
  target_link_libraries(${sources} PUBLIC nlohmann_json::nlohmann_json)
  target_compile_definitions(${sources} PRIVATE
                             SPECSYNC_PROGRAMS="$<TARGET_FILE_DIR:specsync_spectral_init>")
endif()

if(TARGET specsync_ceres_handoff)
  find_package(Ceres QUIET)
  target_sources(${sources} PRIVATE ceres_test.cpp)
  target_link_libraries(${sources} PUBLIC specsync_prebuilt_ceres)
endif()

# The tests and the programs that they run, which can then be compiled side by side.
add_custom_target(specsync_tests DEPENDS specsync_unit_tests)
if(SPECSYNC_BUILD_EXAMPLES)
  add_dependencies(specsync_tests specsync_spectral_init specsync_minimal specsync_tutorial
                   specsync_make_cube specsync_paper_table specsync_outlier_sweep specsync_gps_fusion
                   specsync_extend_map specsync_stages specsync_lidar_back_end specsync_second_day
                   specsync_monocular)
endif()

if(CMAKE_CXX_COMPILER_ID STREQUAL "Clang")
  foreach(name reader solver state)
    specsync_add_program(specsync_${name}_fuzzer EXCLUDE_FROM_ALL fuzz/${name}_fuzzer.cpp)
    target_compile_options(specsync_${name}_fuzzer_sources PRIVATE -fsanitize=fuzzer)
    target_link_libraries(specsync_${name}_fuzzer PRIVATE -fsanitize=fuzzer)
  endforeach()
endif()
