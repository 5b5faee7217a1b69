if(NOT TARGET specsync::specsync)
  include(${CMAKE_CURRENT_LIST_DIR}/specsyncTargets.cmake)
  include(${CMAKE_CURRENT_LIST_DIR}/dependencies.cmake)
  specsync_link_dependencies(specsync::specsync)
  include(${CMAKE_CURRENT_LIST_DIR}/compiled.cmake)
endif()

# What ament_target_dependencies and catkin read.
set(specsync_TARGETS specsync::specsync)
set(specsync_INTERFACES specsync::specsync)
set(specsync_LIBRARIES specsync::specsync)
get_target_property(specsync_INCLUDE_DIRS specsync::specsync INTERFACE_INCLUDE_DIRECTORIES)
