add_executable(drover
  backup_commands.cpp certificates.cpp cluster_commands.cpp commands.cpp daemon_commands.cpp daemons.cpp
  image_commands.cpp main.cpp setup_commands.cpp snapshot_commands.cpp tables.cpp transfer_commands.cpp
  volume_commands.cpp volume_files.cpp)
target_link_libraries(drover PRIVATE
  engine_agent engine_image manager_api manager_client manager_runner sparse_cli sparse_protocol OpenSSL::Crypto
  drover_warnings)
