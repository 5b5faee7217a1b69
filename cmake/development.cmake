# What the tests and examples share. None of it reaches a user of specsync::specsync.

option(SPECSYNC_NATIVE "Build the tests and examples for this processor alone" OFF)
option(SPECSYNC_SANITIZE "Build the tests and examples with ASan and UBSan" OFF)
option(SPECSYNC_OPENMP "Build the tests and examples with OpenMP, if it is found" ON)

set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set_target_properties(specsync_compiled specsync_compiled_online
                      PROPERTIES CXX_EXTENSIONS OFF EXPORT_COMPILE_COMMANDS ON)

# They all link specsync_compiled, and take their flags from it.
target_sources(specsync_compiled PRIVATE ${CMAKE_CURRENT_LIST_DIR}/reader.cpp)
target_compile_definitions(specsync_compiled PUBLIC SPECSYNC_DETAIL_EXTERN_READER)
if(CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  target_compile_options(specsync_compiled PUBLIC -Wall -Wextra -Wpedantic)
endif()
if(SPECSYNC_NATIVE)
  target_compile_options(specsync_compiled PUBLIC -march=native)
  # GCC 12 warns, thousands of times, of its own AVX-512 intrinsics.
  target_compile_options(specsync_compiled PUBLIC $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
endif()
if(SPECSYNC_SANITIZE)
  target_compile_options(specsync_compiled PUBLIC -fsanitize=address,undefined -fno-sanitize-recover=all)
  target_link_options(specsync_compiled PUBLIC -fsanitize=address,undefined)
  target_compile_definitions(specsync_compiled PUBLIC SPECSYNC_DETAIL_TEST_KERNELS)
  target_compile_options(specsync_compiled PRIVATE -O1)  # whatever the build type
  target_compile_options(specsync_compiled_online PRIVATE -O1)
endif()
if(SPECSYNC_OPENMP)
  find_package(OpenMP QUIET COMPONENTS CXX)
  if(OpenMP_CXX_FOUND)
    target_link_libraries(specsync_compiled PUBLIC OpenMP::OpenMP_CXX)
    target_compile_definitions(specsync_compiled PUBLIC EIGEN_DONT_PARALLELIZE)
  endif()
endif()

# For a target that spends its time in specsync_compiled, and would take long to optimize fully.
function(specsync_optimize_lightly target)
  if(NOT SPECSYNC_SANITIZE)
    target_compile_options(${target} PRIVATE $<$<CXX_COMPILER_ID:GNU,Clang>:-O1>)
  endif()
endfunction()

if(SPECSYNC_BUILD_EXAMPLES)  # the program writes JSON, and its tests read it
  find_package(nlohmann_json QUIET)
  if(NOT TARGET nlohmann_json::nlohmann_json)
    specsync_download_headers(nlohmann_json::nlohmann_json json https://github.com/nlohmann/json.git
                              v3.11.2 include)
  endif()
endif()
