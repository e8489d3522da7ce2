find_package(GTest CONFIG REQUIRED)
find_package(rapidcheck CONFIG REQUIRED)
include(GoogleTest)

# Tests are compiled more often than they are run.
add_compile_options(-O0)
set(CMAKE_UNITY_BUILD OFF)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.cpp)
drover_library(test_support SOURCES ${support_sources} PUBLIC engine_replica GTest::gmock)
target_compile_options(test_support PRIVATE -O1)

# drover_tests(FOLDER target...): one program from every source file in FOLDER.
function(drover_tests folder)
  file(GLOB sources CONFIGURE_DEPENDS ${folder}/*.cpp)
  add_executable(${folder}-tests ${sources})
  set_target_properties(${folder}-tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
  target_link_libraries(${folder}-tests PRIVATE ${ARGN} test_support GTest::gtest_main drover_warnings)
  gtest_discover_tests(${folder}-tests TEST_PREFIX ${folder}. DISCOVERY_MODE PRE_TEST
    PROPERTIES TIMEOUT 900 ENVIRONMENT RC_PARAMS=seed=1)
endfunction()

drover_tests(sparse sparse_cli sparse_protocol rapidcheck)
drover_tests(engine engine_replica)
drover_tests(backup engine_backup)
drover_tests(volume engine_agent engine_controller engine_frontend)
target_compile_definitions(volume-tests PRIVATE DROVER_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
file(GLOB simulator_sources CONFIGURE_DEPENDS simulator/*.cpp)
drover_library(test_simulator SOURCES ${simulator_sources} PUBLIC engine_rpc engine_runtime test_support)
drover_tests(simulation engine_agent engine_controller engine_frontend test_simulator)
drover_tests(cluster manager_api manager_runner test_simulator)
foreach(target test_simulator simulation-tests cluster-tests)
  target_compile_options(${target} PRIVATE -O1)
  set_target_properties(${target} PROPERTIES UNITY_BUILD ON)
endforeach()
drover_tests(manager manager_api manager_runner)
target_compile_definitions(manager-tests PRIVATE DROVER_ENGINE="${PROJECT_BINARY_DIR}/bin/drover-engine"
                                                 DROVER_FORMATS="${CMAKE_CURRENT_SOURCE_DIR}/formats")
add_dependencies(manager-tests drover-engine)
# Only so that they are linted. The tests build them against the installed library.
file(GLOB_RECURSE outside_sources CONFIGURE_DEPENDS outside/*.cpp)
add_library(outside OBJECT EXCLUDE_FROM_ALL ${outside_sources})
target_link_libraries(outside PRIVATE sparse_protocol drover_warnings)

# Debian's Python modules belong to Debian's interpreter.
find_program(PYTHON python3 PATHS /usr/bin NO_DEFAULT_PATH REQUIRED)
file(GLOB scripts CONFIGURE_DEPENDS e2e/test_*.py)
foreach(script IN LISTS scripts)
  get_filename_component(name ${script} NAME_WE)
  string(REPLACE test_ e2e. name ${name})
  add_test(NAME ${name} WORKING_DIRECTORY ${PROJECT_SOURCE_DIR}
    COMMAND tests/isolate ${PYTHON} -B -m pytest -q -rsf -p no:cacheprovider ${script})
  set_tests_properties(${name} PROPERTIES TIMEOUT 1200 SKIP_REGULAR_EXPRESSION "\n[0-9]+ skipped in"
    ENVIRONMENT "DROVER_BIN=${PROJECT_BINARY_DIR}/bin;DROVER_SANITIZE=${DROVER_SANITIZE}")
endforeach()
# Block devices are the whole machine's, and these use the same names.
set_tests_properties(e2e.csi_controller e2e.csi_filesystems e2e.csi_modes e2e.csi_node e2e.mount
                     e2e.postgres e2e.release_1_commands e2e.security PROPERTIES RESOURCE_LOCK devices)
