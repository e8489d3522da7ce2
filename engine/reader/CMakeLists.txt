drover_library(engine_reader
  SOURCES reader_daemon.cpp snapshot_reader.cpp
  PUBLIC engine_controller
  PRIVATE engine_layer)
