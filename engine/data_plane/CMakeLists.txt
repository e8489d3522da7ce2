drover_library(engine_data_plane
  SOURCES data_plane.cpp data_plane_daemon.cpp hosted_instance.cpp instance_options.cpp
  PUBLIC engine_agent engine_controller engine_reader)
