cmake_minimum_required(VERSION 3.16...3.25)

file(STRINGS include/specsync/version.hpp version_line REGEX "define SPECSYNC_VERSION ")
string(REGEX MATCH "[0-9]+\\.[0-9]+\\.[0-9]+" version "${version_line}")
project(specsync VERSION ${version} LANGUAGES CXX
        DESCRIPTION "Spectral initialization for pose-graph SLAM and rotation averaging")

string(COMPARE EQUAL "${PROJECT_SOURCE_DIR}" "${CMAKE_SOURCE_DIR}" at_top_level)
if(at_top_level)
  option(SPECSYNC_BUILD_TESTS "Build the tests" ON)
  option(SPECSYNC_BUILD_EXAMPLES "Build the example programs" ON)
  option(SPECSYNC_INSTALL "Add install and package rules" ON)
  if(NOT CMAKE_BUILD_TYPE AND NOT CMAKE_CONFIGURATION_TYPES)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "Unoptimized Eigen code is very slow" FORCE)
  endif()
endif()

include(cmake/dependencies.cmake)

add_library(specsync INTERFACE)
add_library(specsync::specsync ALIAS specsync)
target_compile_features(specsync INTERFACE cxx_std_17)
if(NOT at_top_level)
  set(as_system SYSTEM)  # a parent's warnings are for the parent's code
endif()
target_include_directories(specsync ${as_system} INTERFACE
                           $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>)
specsync_link_dependencies(specsync)
include(cmake/compiled.cmake)

if(SPECSYNC_INSTALL)
  include(cmake/install.cmake)
endif()
if(SPECSYNC_BUILD_EXAMPLES OR SPECSYNC_BUILD_TESTS)
  include(cmake/development.cmake)
endif()
if(SPECSYNC_BUILD_EXAMPLES)
  add_subdirectory(examples)
endif()
if(SPECSYNC_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
