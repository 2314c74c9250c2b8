# One static library for the folder src/NAME. It sees the headers of the layers that it stands ABOVE and no others:
# its include path holds only a link to its own folder, so an include that points up does not compile.
function(flowproof_layer name)
  cmake_parse_arguments(PARSE_ARGV 1 layer "" "" "ABOVE;PUBLIC;PRIVATE")
  file(GLOB sources CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/src/${name}/*.cc)
  set(view ${PROJECT_BINARY_DIR}/layers/${name})
  file(MAKE_DIRECTORY ${view})
  file(CREATE_LINK ${PROJECT_SOURCE_DIR}/src/${name} ${view}/${name} SYMBOLIC)
  list(TRANSFORM layer_ABOVE PREPEND flowproof_)
  add_library(flowproof_${name} STATIC ${sources})
  target_include_directories(flowproof_${name} PUBLIC ${view})
  target_link_libraries(flowproof_${name} PUBLIC ${layer_ABOVE} ${layer_PUBLIC} PRIVATE ${layer_PRIVATE})
endfunction()
