# Each dependency comes from an existing target, else find_package, else a pinned download.
# FETCHCONTENT_SOURCE_DIR_SPECSYNC_EIGEN (or _SPECTRA, _CLI11, _GOOGLETEST) names a local copy.

function(specsync_download name repository revision subdirectory source_variable)
  include(FetchContent)
  if(CMAKE_VERSION VERSION_LESS 3.18)  # which brought SOURCE_SUBDIR
    FetchContent_Declare(specsync_${name} GIT_REPOSITORY ${repository} GIT_TAG ${revision})
    FetchContent_GetProperties(specsync_${name})
    if(NOT specsync_${name}_POPULATED)
      FetchContent_Populate(specsync_${name})
      if(subdirectory STREQUAL ".")
        add_subdirectory(${specsync_${name}_SOURCE_DIR} ${specsync_${name}_BINARY_DIR})
      endif()
    endif()
  else()
    FetchContent_Declare(specsync_${name} GIT_REPOSITORY ${repository} GIT_TAG ${revision}
                         SOURCE_SUBDIR ${subdirectory})
    FetchContent_MakeAvailable(specsync_${name})
  endif()
  set(${source_variable} ${specsync_${name}_SOURCE_DIR} PARENT_SCOPE)
endfunction()

# Takes the headers alone: Eigen's own CMakeLists would add its tests and targets to the parent.
function(specsync_download_headers target name repository revision include_directory)
  specsync_download(${name} ${repository} ${revision} headers-only source)
  add_library(${target} INTERFACE IMPORTED GLOBAL)
  target_include_directories(${target} INTERFACE ${source}/${include_directory})
endfunction()

# A second find_package(specsync), in another folder, meets the global targets of the first.
function(specsync_link_dependencies target)
  if(NOT TARGET Eigen3::Eigen AND NOT TARGET specsync::eigen)
    find_package(Eigen3 QUIET NO_MODULE)  # no version argument accepts both 3.4 and 5
    if(Eigen3_FOUND AND Eigen3_VERSION VERSION_LESS 3.4)
      message(FATAL_ERROR "specsync needs Eigen 3.4 or later, but found ${Eigen3_VERSION}. "
                          "Set CMAKE_DISABLE_FIND_PACKAGE_Eigen3=ON to download one.")
    endif()
  endif()
  set(eigen specsync::eigen)
  if(NOT TARGET ${eigen} AND TARGET Eigen3::Eigen)
    set(eigen Eigen3::Eigen)
  elseif(NOT TARGET ${eigen})
    specsync_download_headers(${eigen} eigen https://gitlab.com/libeigen/eigen.git
                              3147391d946bb4b6c68edd901f2add6ac1f31f8c .)  # 3.4.0
  endif()

  if(TARGET specsync::spectra)
    set(spectra specsync::spectra)
  elseif(TARGET Spectra)
    set(spectra Spectra)
  elseif(TARGET Spectra::Spectra)
    set(spectra Spectra::Spectra)
  else()
    # Spectra's package file would look for an Eigen of its own, which may not be the parent's.
    set(spectra specsync::spectra)
    if(NOT CMAKE_DISABLE_FIND_PACKAGE_Spectra)
      find_path(specsync_found Spectra/SymEigsSolver.h HINTS ${Spectra_ROOT}/include)
      set(spectra_headers ${specsync_found})
      unset(specsync_found CACHE)
    endif()
    if(spectra_headers)
      add_library(${spectra} INTERFACE IMPORTED GLOBAL)
      target_include_directories(${spectra} INTERFACE ${spectra_headers})
    else()
      specsync_download_headers(${spectra} spectra https://github.com/yixuan/spectra.git
                                bdd707b9a872bb17622696ed3cca2a27b743a5b7 include)  # 1.0.1
    endif()
  endif()

  # Kept out of the export set, which a parent's aliased Eigen would break. The installed package
  # calls this function again.
  target_link_libraries(${target} INTERFACE $<BUILD_INTERFACE:${eigen}> $<BUILD_INTERFACE:${spectra}>)

  # The solver has more functions than a plain Windows object file has room for.
  if(MSVC)
    target_compile_options(${target} INTERFACE $<BUILD_INTERFACE:$<$<COMPILE_LANGUAGE:CXX>:/bigobj>>)
  elseif(MINGW OR CYGWIN)
    target_compile_options(${target} INTERFACE
                           "$<BUILD_INTERFACE:$<$<COMPILE_LANGUAGE:CXX>:-Wa$<COMMA>-mbig-obj>>")
  endif()
endfunction()
