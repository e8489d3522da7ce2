drover_library(csi_host
  SOURCES block_devices.cpp filesystems.cpp freeze.cpp fuse_loop.cpp kernel_nbd.cpp loop_device.cpp mounts.cpp
  PUBLIC sparse_net
  PRIVATE engine_nbd engine_process PkgConfig::genl PkgConfig::nbd)
