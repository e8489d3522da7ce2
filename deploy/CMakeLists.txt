# What `cmake --install` and the Debian packages hold, but for the sparse library.

set(programs drover drover-csi drover-engine drover-sync)
install(TARGETS ${programs} COMPONENT programs)

# Each program writes its own manual page, so it has to run here.
if(NOT CMAKE_CROSSCOMPILING)
  foreach(program IN LISTS programs)
    add_custom_command(OUTPUT ${program}.1.gz DEPENDS ${program}
      COMMAND ${program} --roff > ${program}.1
      COMMAND gzip -9nf ${program}.1)
    list(APPEND manual_pages ${CMAKE_CURRENT_BINARY_DIR}/${program}.1.gz)
  endforeach()
  add_custom_target(manual-pages ALL DEPENDS ${manual_pages})
  install(FILES ${manual_pages} DESTINATION ${CMAKE_INSTALL_MANDIR}/man1 COMPONENT programs)
endif()

foreach(program IN LISTS programs)
  install(FILES completion.bash RENAME ${program} DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions
    COMPONENT programs)
endforeach()
install(DIRECTORY systemd/ DESTINATION lib/systemd/system COMPONENT programs)
install(FILES ../README.md DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT programs)
install(DIRECTORY ../docs DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT programs)
install(FILES alerts.yaml DESTINATION ${CMAKE_INSTALL_DATADIR}/drover COMPONENT programs)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The Drover developers")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "replicated block storage built around moving snapshots")
set(CPACK_STRIP_FILES ON)
set(CPACK_DEB_COMPONENT_INSTALL ON)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)

set(CPACK_DEBIAN_PROGRAMS_PACKAGE_NAME drover)
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SECTION admin)
set(CPACK_DEBIAN_PROGRAMS_DESCRIPTION
  "Drover serves volumes by NBD from sparse files, and snapshots, clones and backs\nthem up. This package has the manager, the node agent and the CSI driver.")
# libcurl is loaded at run time, so dpkg-shlibdeps does not find it.
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_DEPENDS "libcurl4 (>= 7.84), passwd")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_RECOMMENDS "ca-certificates, qemu-utils")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_SUGGESTS "bash-completion, e2fsprogs, fuse3, libnbd-bin, xfsprogs")
set(CPACK_DEBIAN_PROGRAMS_PACKAGE_CONTROL_EXTRA
  ${CMAKE_CURRENT_SOURCE_DIR}/debian/postinst ${CMAKE_CURRENT_SOURCE_DIR}/debian/prerm)

set(CPACK_DEBIAN_SPARSE_PACKAGE_NAME libdrover-sparse-dev)
set(CPACK_DEBIAN_SPARSE_PACKAGE_SECTION libdevel)
set(CPACK_DEBIAN_SPARSE_DESCRIPTION
  "The static C++ library for sparse files and their transfer over HTTP, with its\nheaders and CMake package.")
string(JOIN ", " CPACK_DEBIAN_SPARSE_PACKAGE_DEPENDS libabsl-dev libboost-url1.81-dev libboost1.81-dev libfmt-dev
  libspdlog-dev libssl-dev liburing-dev libxxhash-dev libzstd-dev pkg-config)
include(CPack)
