drover_library(sparse_disk
  SOURCES descriptors.cpp file_system.cpp io_queue.cpp posix_file.cpp posix_file_system.cpp
  PUBLIC sparse_base
  PRIVATE PkgConfig::uring)
