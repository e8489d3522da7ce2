# A program written against the first release's installed library. It includes every header that the release
# installed, and must go on building and passing unchanged. tests/e2e/test_installed_api.py builds it.
cmake_minimum_required(VERSION 3.25)
project(release_1_api CXX)

find_package(DroverSparse 0.1 REQUIRED)
add_executable(release-1-api base.cpp disk.cpp main.cpp net.cpp protocol.cpp transfer.cpp)
# Parsing the headers is most of the cost, so it is done once.
set_target_properties(release-1-api PROPERTIES UNITY_BUILD ON)
target_link_libraries(release-1-api PRIVATE
  Drover::sparse_base Drover::sparse_disk Drover::sparse_net Drover::sparse_protocol Drover::sparse_transfer)
