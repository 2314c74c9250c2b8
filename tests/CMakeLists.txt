find_package(GTest REQUIRED)

file(GLOB support_sources CONFIGURE_DEPENDS support/*.cc)
# Of the lab, only the parts that need no sockets.
add_library(test_support STATIC ${support_sources} ../src/lab/facade.cc ../src/lab/manners.cc)
target_include_directories(test_support PUBLIC . ${PROJECT_BINARY_DIR}/layers/lab)
target_link_libraries(test_support PUBLIC flowproof_monitor)

file(GLOB unit_sources CONFIGURE_DEPENDS unit/*.cc)
add_executable(unit_tests ${unit_sources})
target_link_libraries(unit_tests PRIVATE test_support GTest::gmock GTest::gtest_main)

add_library(fuzz_stream_code OBJECT fuzz/stream.cc)
target_link_libraries(fuzz_stream_code PUBLIC test_support)
if(FLOWPROOF_SANITIZE MATCHES fuzzer)
  add_executable(fuzz_stream)
  target_link_libraries(fuzz_stream PRIVATE fuzz_stream_code)
  target_link_options(fuzz_stream PRIVATE -fsanitize=fuzzer)
endif()
