drover_library(manager_host
  SOURCES block_devices.cpp device_helpers.cpp device_keeper.cpp filesystems.cpp formatting.cpp freeze.cpp freezer.cpp
          fuse_loop.cpp growth.cpp helper_process.cpp kernel_nbd.cpp local_volumes.cpp loop_device.cpp mkfs.cpp mkfs_remains.cpp
          mount_options.cpp mounts.cpp node_devices.cpp volume_mount.cpp
  PUBLIC engine_process manager_frontend
  PRIVATE engine_format PkgConfig::genl)
