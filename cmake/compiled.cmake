# specsync::compiled: the solver, compiled once for each dimension with the consumer's own compiler and
# flags. It is built only if something links it.
if(NOT TARGET specsync_compiled)
  add_library(specsync_compiled STATIC EXCLUDE_FROM_ALL
              ${CMAKE_CURRENT_LIST_DIR}/solver_2d.cpp ${CMAKE_CURRENT_LIST_DIR}/solver_3d.cpp)
  add_library(specsync::compiled ALIAS specsync_compiled)
  set_target_properties(specsync_compiled PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_link_libraries(specsync_compiled PUBLIC specsync::specsync)
  target_compile_definitions(specsync_compiled PUBLIC SPECSYNC_EXTERN_TEMPLATES)

  # specsync::compiled_online: that, and the online solver.
  add_library(specsync_compiled_online STATIC EXCLUDE_FROM_ALL
              ${CMAKE_CURRENT_LIST_DIR}/online_2d.cpp ${CMAKE_CURRENT_LIST_DIR}/online_3d.cpp)
  add_library(specsync::compiled_online ALIAS specsync_compiled_online)
  set_target_properties(specsync_compiled_online PROPERTIES POSITION_INDEPENDENT_CODE ON)
  target_link_libraries(specsync_compiled_online PUBLIC specsync_compiled)
  target_compile_definitions(specsync_compiled_online PUBLIC SPECSYNC_EXTERN_ONLINE_SOLVER)
endif()
