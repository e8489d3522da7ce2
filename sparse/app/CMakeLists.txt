add_executable(drover-sync main.cpp sync_commands.cpp)
target_link_libraries(drover-sync PRIVATE sparse_cli sparse_protocol drover_warnings)
