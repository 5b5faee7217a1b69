find_package(CLI11 QUIET)
if(NOT TARGET CLI11::CLI11)
  specsync_download_headers(CLI11::CLI11 cli11 https://github.com/CLIUtils/CLI11.git v2.1.2 include)
endif()
find_package(nlohmann_json QUIET)
if(NOT TARGET nlohmann_json::nlohmann_json)
  specsync_download_headers(nlohmann_json::nlohmann_json json https://github.com/nlohmann/json.git
                            v3.11.2 include)
endif()

# Targets carry a prefix so that they cannot collide with a parent's; the programs do not.
function(specsync_add_example name source)
  add_executable(specsync_${name} ${source})
  set_target_properties(specsync_${name} PROPERTIES OUTPUT_NAME ${name})
  target_include_directories(specsync_${name} PRIVATE ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(specsync_${name} PRIVATE specsync_compiled CLI11::CLI11 ${ARGN})
endfunction()

specsync_add_example(spectral_init program/main.cpp nlohmann_json::nlohmann_json)
