drover_library(engine_format
  SOURCES image_format.cpp subprocess.cpp
  PUBLIC sparse_disk)
