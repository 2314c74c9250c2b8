find_package(GTest REQUIRED)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.cc)
# Of the lab, only the parts that need no sockets.
add_library(test_support STATIC ${support_sources} ../src/lab/facade.cc ../src/lab/manners.cc)
target_include_directories(test_support PUBLIC . ${PROJECT_BINARY_DIR}/layers/lab)
target_link_libraries(test_support PUBLIC flowproof_service)

file(GLOB unit_sources CONFIGURE_DEPENDS unit/*.cc)
add_executable(unit_tests ${unit_sources})
target_link_libraries(unit_tests PRIVATE test_support flowproof_host GTest::gmock GTest::gtest_main)

# Each fuzz/NAME.cc is the program fuzz_NAME. Without libFuzzer it is only compiled, so that it is linted.
add_custom_target(fuzzers)
file(GLOB fuzz_sources CONFIGURE_DEPENDS fuzz/*.cc)
foreach(source IN LISTS fuzz_sources)
  get_filename_component(name ${source} NAME_WE)
  if(FLOWPROOF_SANITIZE MATCHES fuzzer)
    add_executable(fuzz_${name} ${source})
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  else()
    add_library(fuzz_${name} OBJECT ${source})
  endif()
  target_link_libraries(fuzz_${name} PRIVATE test_support)
  add_dependencies(fuzzers fuzz_${name})
endforeach()
# Of the upper layers, only their parsers.
target_sources(fuzz_parsers PRIVATE ../src/cli/config_file.cc ../src/host/port_list.cc ../src/web/query.cc)
target_include_directories(fuzz_parsers PRIVATE ../src)
target_link_libraries(fuzz_parsers PRIVATE yaml-cpp)
