drover_library(engine_image
  SOURCES dump.cpp import.cpp output_file.cpp
  PUBLIC engine_format engine_replica)
