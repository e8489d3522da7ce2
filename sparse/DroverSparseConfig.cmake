# find_package(DroverSparse) gives Drover::sparse_protocol, and the libraries beneath it as Drover::sparse_*.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
find_dependency(PkgConfig)
find_dependency(Boost 1.81 CONFIG COMPONENTS url)
find_dependency(absl CONFIG)
find_dependency(fmt CONFIG)
find_dependency(OpenSSL)
find_dependency(spdlog CONFIG)
foreach(drover_dependency uring xxhash zstd)
  pkg_check_modules(${drover_dependency} REQUIRED QUIET IMPORTED_TARGET lib${drover_dependency})
endforeach()

include(${CMAKE_CURRENT_LIST_DIR}/DroverSparseTargets.cmake)
