include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

set(package_directory ${CMAKE_INSTALL_DATADIR}/cmake/specsync)
install(DIRECTORY include/specsync TYPE INCLUDE)
install(FILES LICENSE README.md TYPE DOC)
install(TARGETS specsync EXPORT specsyncTargets INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(EXPORT specsyncTargets NAMESPACE specsync:: DESTINATION ${package_directory})
write_basic_package_version_file(specsyncConfigVersion.cmake COMPATIBILITY AnyNewerVersion
                                 ARCH_INDEPENDENT)
install(FILES cmake/specsyncConfig.cmake cmake/dependencies.cmake cmake/compiled.cmake
              cmake/solver_2d.cpp cmake/solver_3d.cpp cmake/online_2d.cpp cmake/online_3d.cpp
              ${PROJECT_BINARY_DIR}/specsyncConfigVersion.cmake
        DESTINATION ${package_directory})

if(at_top_level)
  set(CPACK_GENERATOR TGZ)
  set(CPACK_PACKAGE_FILE_NAME specsync-${PROJECT_VERSION})
  include(CPack)
endif()
