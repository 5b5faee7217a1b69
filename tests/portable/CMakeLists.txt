# main.cpp with only the flags that the target gives it. run.sh configures this for MinGW.
cmake_minimum_required(VERSION 3.16)
project(portable LANGUAGES CXX)

add_subdirectory(../.. specsync)
add_library(portable OBJECT main.cpp)
target_link_libraries(portable PRIVATE specsync::specsync)
