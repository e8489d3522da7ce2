drover_library(engine_process
  SOURCES child_process.cpp subprocess.cpp
  PUBLIC sparse_base)
