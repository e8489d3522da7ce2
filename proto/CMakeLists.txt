find_program(PROTOC protoc REQUIRED)
find_program(GRPC_CPP_PLUGIN grpc_cpp_plugin REQUIRED)

set(generated ${PROJECT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})

# contract_library(NAME contract... [STUBS]). Each is included as "proto/CONTRACT.pb.h". Drover's own calls need no
# stubs, since engine/rpc makes them by name; with STUBS there is a "proto/CONTRACT.grpc.pb.h" too.
function(contract_library name)
  cmake_parse_arguments(PARSE_ARGV 1 arg STUBS "" "")
  list(TRANSFORM arg_UNPARSED_ARGUMENTS APPEND .proto OUTPUT_VARIABLE contract_files)
  foreach(contract IN LISTS arg_UNPARSED_ARGUMENTS)
    set(stem ${generated}/proto/${contract})
    set(outputs ${stem}.pb.cc ${stem}.pb.h)
    if(arg_STUBS)
      list(APPEND outputs ${stem}.grpc.pb.cc ${stem}.grpc.pb.h)
      set(stub_flags --grpc_out=${generated} --plugin=protoc-gen-grpc=${GRPC_CPP_PLUGIN})
    endif()
    add_custom_command(OUTPUT ${outputs} DEPENDS ${contract_files}
      COMMAND ${PROTOC} -I ${PROJECT_SOURCE_DIR} --cpp_out=${generated} ${stub_flags}
              ${CMAKE_CURRENT_SOURCE_DIR}/${contract}.proto)
    list(APPEND sources ${outputs})
  endforeach()
  add_library(${name} STATIC ${sources})
  set_target_properties(${name} PROPERTIES UNITY_BUILD OFF)  # The generated files use the same static names.
  target_include_directories(${name} SYSTEM PUBLIC ${generated})
  target_link_libraries(${name} PUBLIC $<$<BOOL:${arg_STUBS}>:PkgConfig::grpc> PkgConfig::protobuf)
  # Optimising these would take a fifth of the build. Bulk data passes through them only as one field of bytes.
  target_compile_options(${name} PRIVATE -O0)
endfunction()

contract_library(drover_proto controller data_plane longhorn manager node replica)
# The manager copies these all the time.
set_source_files_properties(${generated}/proto/manager.pb.cc ${generated}/proto/node.pb.cc PROPERTIES COMPILE_OPTIONS -O1)
target_sources(drover_proto PRIVATE flatten_rules.h)
# Only the manager links its stored records.
contract_library(record_proto phases reasons records versioning)
target_compile_options(record_proto PRIVATE -O1)
contract_library(csi_proto csi STUBS)
contract_library(etcd_proto etcd STUBS)
