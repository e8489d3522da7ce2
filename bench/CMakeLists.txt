add_executable(simulated-nodes simulated_nodes.cpp)
set_target_properties(simulated-nodes PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
target_compile_options(simulated-nodes PRIVATE -O1)
target_link_libraries(simulated-nodes PRIVATE engine_rpc manager_model drover_warnings)
