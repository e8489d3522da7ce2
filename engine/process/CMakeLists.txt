drover_library(engine_process
  SOURCES child_process.cpp io_path_process.cpp ready_file.cpp subprocess.cpp
  PUBLIC sparse_base
  PRIVATE sparse_disk)
