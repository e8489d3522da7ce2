# The OpenAPI description takes its words from the comments in the contract.
set(contract_file ${PROJECT_SOURCE_DIR}/proto/manager.proto)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${contract_file})
file(READ ${contract_file} contract)
file(CONFIGURE OUTPUT ${PROJECT_BINARY_DIR}/generated/proto/manager.proto.inc CONTENT "R\"proto(@contract@)proto\"" @ONLY)

drover_library(manager_rest
  SOURCES gatekeeper.cpp openapi.cpp request_body.cpp request_guard.cpp rest_server.cpp
  PUBLIC manager_messages sparse_net
  PRIVATE nlohmann_json::nlohmann_json sparse_disk)
target_compile_definitions(manager_rest PRIVATE DROVER_VERSION="${PROJECT_VERSION}" sparse_disk)
