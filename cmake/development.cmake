# What the tests and examples share. None of it reaches a user of specsync::specsync.

option(SPECSYNC_NATIVE "Build the tests and examples for this processor alone" OFF)
option(SPECSYNC_SANITIZE "Build the tests and examples with ASan and UBSan" OFF)
option(SPECSYNC_OPENMP "Build the tests and examples with OpenMP, if it is found" ON)
option(SPECSYNC_DEFER_EXTRAS "Let spectral_init have its rarer features built when it needs them" OFF)

set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)

add_library(specsync_development INTERFACE)  # their flags
target_link_libraries(specsync_development INTERFACE specsync::specsync)
target_compile_definitions(specsync_development INTERFACE SPECSYNC_EXTERN_TEMPLATES
                           SPECSYNC_EXTERN_ONLINE_SOLVER SPECSYNC_DETAIL_EXTERN_FILES
                           SPECSYNC_DETAIL_EXTERN_LIFELONG SPECSYNC_DETAIL_EXTERN_SIMILARITY)
if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  target_compile_options(specsync_development INTERFACE -Wall -Wextra -Wpedantic)
endif()
if(SPECSYNC_NATIVE)
  # GCC 12 warns, thousands of times, of its own AVX-512 intrinsics.
  target_compile_options(specsync_development INTERFACE -march=native
                         $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
endif()
if(SPECSYNC_SANITIZE)
  target_compile_options(specsync_development INTERFACE -fsanitize=address,undefined
                         -fno-sanitize-recover=all)
  target_link_options(specsync_development INTERFACE -fsanitize=address,undefined)
  target_compile_definitions(specsync_development INTERFACE SPECSYNC_DETAIL_TEST_SIMD)
endif()
if(SPECSYNC_OPENMP)
  find_package(OpenMP QUIET COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(specsync_development INTERFACE OpenMP::OpenMP_CXX)
    target_compile_definitions(specsync_development INTERFACE EIGEN_DONT_PARALLELIZE)
  endif()
endif()

# The library's templates, compiled once. The longest unit goes first.
set(prebuilt ${CMAKE_CURRENT_LIST_DIR}/prebuilt)
add_library(specsync_prebuilt OBJECT ${prebuilt}/solvers_3d.cpp ${prebuilt}/solvers_2d.cpp
            ${prebuilt}/files.cpp)
add_library(specsync_extras OBJECT ${prebuilt}/lifelong.cpp ${prebuilt}/similarity.cpp)
target_link_libraries(specsync_prebuilt PRIVATE specsync_development)
target_link_libraries(specsync_extras PRIVATE specsync_development)
if(SPECSYNC_SANITIZE)  # whatever the build type
  set_source_files_properties(${prebuilt}/solvers_3d.cpp ${prebuilt}/solvers_2d.cpp
                              ${prebuilt}/files.cpp PROPERTIES COMPILE_OPTIONS -O1)
endif()

# specsync_add_program(TARGET [EXCLUDE_FROM_ALL] [NO_EXTRAS] SOURCE...): its sources are the object
# library TARGET_sources, which takes its flags and libraries. So they compile beside the prebuilt
# units, and are linked after them: of two copies of an inline function the linker keeps the first,
# which must be the optimized one.
function(specsync_add_program target)
  cmake_parse_arguments(PARSE_ARGV 1 program "EXCLUDE_FROM_ALL;NO_EXTRAS" "" "")
  add_library(${target}_sources OBJECT EXCLUDE_FROM_ALL ${program_UNPARSED_ARGUMENTS})
  target_link_libraries(${target}_sources PUBLIC specsync_development)
  add_executable(${target} $<TARGET_OBJECTS:specsync_prebuilt>)
  if(NOT program_NO_EXTRAS)
    target_sources(${target} PRIVATE $<TARGET_OBJECTS:specsync_extras>)
  endif()
  set_target_properties(${target} PROPERTIES EXCLUDE_FROM_ALL ${program_EXCLUDE_FROM_ALL})
  target_link_libraries(${target} PRIVATE ${target}_sources)
endfunction()

# For a program that spends its time in the prebuilt units, and would take long to optimize fully.
function(specsync_optimize target level)
  if(NOT SPECSYNC_SANITIZE)
    target_compile_options(${target}_sources PRIVATE $<$<CXX_COMPILER_ID:GNU,Clang>:-O${level}>)
  endif()
endfunction()

if(SPECSYNC_BUILD_EXAMPLES)  # the program writes JSON, and its tests read it
  find_package(nlohmann_json QUIET)
  if(NOT TARGET nlohmann_json::nlohmann_json)
    specsync_download_headers(nlohmann_json::nlohmann_json json https://github.com/nlohmann/json.git
                              v3.11.2 include)
  endif()
endif()
