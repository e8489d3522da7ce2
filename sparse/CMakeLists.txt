add_subdirectory(base)
add_subdirectory(cli)
add_subdirectory(disk)
add_subdirectory(net)
add_subdirectory(transfer)
add_subdirectory(protocol)
add_subdirectory(app)

# The library, for other projects. cli and app are not part of it.
include(CMakePackageConfigHelpers)
set(package_folder ${CMAKE_INSTALL_LIBDIR}/cmake/DroverSparse)
foreach(part base disk net protocol transfer)
  target_compile_features(sparse_${part} INTERFACE cxx_std_20)
  install(TARGETS sparse_${part} EXPORT DroverSparseTargets
    ARCHIVE DESTINATION ${CMAKE_INSTALL_LIBDIR}/drover COMPONENT sparse
    INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/drover)
  install(DIRECTORY ${part} DESTINATION ${CMAKE_INSTALL_INCLUDEDIR}/drover/sparse COMPONENT sparse
    FILES_MATCHING PATTERN *.h PATTERN pause_point.h EXCLUDE PATTERN socket_calls.h EXCLUDE)
endforeach()
install(EXPORT DroverSparseTargets NAMESPACE Drover:: DESTINATION ${package_folder} COMPONENT sparse)
write_basic_package_version_file(DroverSparseConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(FILES DroverSparseConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/DroverSparseConfigVersion.cmake
  DESTINATION ${package_folder} COMPONENT sparse)
