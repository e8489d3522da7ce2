# Another project, which knows Drover only as installed. tests/e2e/test_package.py builds it.
cmake_minimum_required(VERSION 3.25)
project(outside CXX)

find_package(DroverSparse 0.1 REQUIRED)
add_executable(send-file send_file.cpp)
target_link_libraries(send-file PRIVATE Drover::sparse_protocol)
