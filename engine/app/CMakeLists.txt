add_executable(drover-engine
  clone_commands.cpp commands.cpp daemon_commands.cpp flatten_commands.cpp image_commands.cpp
  instance_commands.cpp main.cpp output.cpp replica_commands.cpp snapshot_commands.cpp volume_commands.cpp)
target_link_libraries(drover-engine PRIVATE
  engine_data_plane engine_image sparse_cli nlohmann_json::nlohmann_json drover_warnings)
