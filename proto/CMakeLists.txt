find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

# Included as "proto/NAME.pb.h" and "proto/NAME.grpc.pb.h".
set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
set(contracts controller longhorn manager node replica)
list(TRANSFORM contracts APPEND .proto OUTPUT_VARIABLE contract_files)
foreach(contract IN LISTS contracts)
  set(stem ${generated}/proto/${contract})
  add_custom_command(
    OUTPUT ${stem}.pb.cc ${stem}.pb.h ${stem}.grpc.pb.cc ${stem}.grpc.pb.h
    COMMAND ${PROTOC} -I ${PROJECT_SOURCE_DIR} --cpp_out=${generated} --grpc_out=${generated}
            --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN} ${CMAKE_CURRENT_SOURCE_DIR}/${contract}.proto
    DEPENDS ${contract_files})
  list(APPEND generated_sources ${stem}.pb.cc ${stem}.grpc.pb.cc)
endforeach()

add_library(drover_proto STATIC ${generated_sources})
target_include_directories(drover_proto SYSTEM PUBLIC ${generated})
target_link_libraries(drover_proto PUBLIC PkgConfig::grpc PkgConfig::protobuf)
# Control calls are rare, and optimising their stubs would take a fifth of the build.
target_compile_options(drover_proto PRIVATE -O0)
