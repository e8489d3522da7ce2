drover_library(engine_format
  SOURCES image_format.cpp
  PUBLIC sparse_disk
  PRIVATE engine_process)
