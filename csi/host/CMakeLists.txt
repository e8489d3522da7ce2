drover_library(csi_host
  SOURCES block_devices.cpp filesystems.cpp freeze.cpp fuse_loop.cpp helper_process.cpp kernel_nbd.cpp loop_device.cpp
          mounts.cpp tunnels.cpp
  PUBLIC sparse_net
  PRIVATE engine_nbd engine_process PkgConfig::genl PkgConfig::nbd)
