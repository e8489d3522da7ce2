set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_executable(delay-line delay_line.cpp)
target_link_libraries(delay-line PRIVATE sparse_base drover_warnings)

add_executable(simulated-nodes simulated_nodes.cpp)
target_compile_options(simulated-nodes PRIVATE -O1)
target_link_libraries(simulated-nodes PRIVATE engine_rpc engine_runtime manager_node manager_state drover_warnings)
