add_executable(drover-csi grpc_server.cpp main.cpp services.cpp)
target_link_libraries(drover-csi PRIVATE csi_controller csi_node sparse_cli drover_warnings)
target_compile_definitions(drover-csi PRIVATE DROVER_VERSION="${PROJECT_VERSION}")
