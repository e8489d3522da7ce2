drover_library(engine_image
  SOURCES dump.cpp image_format.cpp import.cpp subprocess.cpp
  PUBLIC engine_replica)
