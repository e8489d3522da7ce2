drover_library(csi_host
  SOURCES block_devices.cpp filesystems.cpp freeze.cpp fuse_loop.cpp growth.cpp helper_process.cpp kernel_nbd.cpp
          loop_device.cpp mkfs.cpp mkfs_remains.cpp mount_options.cpp mounts.cpp tunnels.cpp
  PUBLIC sparse_net
  PRIVATE engine_format engine_nbd engine_process PkgConfig::genl PkgConfig::nbd)
