drover_library(engine_image
  SOURCES dump.cpp import.cpp
  PUBLIC engine_format engine_replica)
