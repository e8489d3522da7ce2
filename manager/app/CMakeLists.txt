add_executable(drover
  backup_commands.cpp certificates.cpp cluster_commands.cpp commands.cpp daemon_commands.cpp daemons.cpp
  doctor_command.cpp image_commands.cpp main.cpp setup_commands.cpp snapshot_commands.cpp tables.cpp
  adopt_command.cpp agent_runner.cpp progress_follower.cpp saved_records.cpp store_commands.cpp
  front_end_commands.cpp handover_commands.cpp transfer_commands.cpp volume_commands.cpp volume_files.cpp)
target_link_libraries(drover PRIVATE
  engine_agent engine_image manager_api manager_client manager_doctor manager_host manager_runner manager_web
  sparse_cli sparse_protocol Boost::url nlohmann_json::nlohmann_json OpenSSL::Crypto drover_warnings)
