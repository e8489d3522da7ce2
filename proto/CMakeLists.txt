find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})

# contract_library(NAME contract...). They are included as "proto/CONTRACT.pb.h" and "proto/CONTRACT.grpc.pb.h".
function(contract_library name)
  list(TRANSFORM ARGN APPEND .proto OUTPUT_VARIABLE contract_files)
  foreach(contract IN LISTS ARGN)
    set(stem ${generated}/proto/${contract})
    add_custom_command(
      OUTPUT ${stem}.pb.cc ${stem}.pb.h ${stem}.grpc.pb.cc ${stem}.grpc.pb.h
      COMMAND ${PROTOC} -I ${PROJECT_SOURCE_DIR} --cpp_out=${generated} --grpc_out=${generated}
              --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${CMAKE_CURRENT_SOURCE_DIR}/${contract}.proto
      DEPENDS ${contract_files})
    list(APPEND sources ${stem}.pb.cc ${stem}.grpc.pb.cc)
  endforeach()
  add_library(${name} STATIC ${sources})
  target_include_directories(${name} SYSTEM PUBLIC ${generated})
  target_link_libraries(${name} PUBLIC PkgConfig::grpc PkgConfig::protobuf)
  # Control calls are rare, and optimising their stubs would take a fifth of the build.
  target_compile_options(${name} PRIVATE -O0)
endfunction()

contract_library(drover_proto controller longhorn manager node replica)
contract_library(csi_proto csi)
contract_library(etcd_proto etcd)
