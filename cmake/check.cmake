# The model checker: its layers, and the program flowproof-check.

# Debian's os-ken and Z3 are installed for Debian's Python, which may not be the first on PATH.
set(Python3_EXECUTABLE /usr/bin/python3 CACHE FILEPATH "The Python that flowproof-check embeds")
find_package(Python3 3.11 REQUIRED COMPONENTS Interpreter Development.Embed)
find_path(PYBIND11_INCLUDE pybind11/embed.h REQUIRED)
add_library(pybind11 INTERFACE)
target_include_directories(pybind11 SYSTEM INTERFACE ${PYBIND11_INCLUDE})
target_link_libraries(pybind11 INTERFACE Python3::Python)
target_compile_options(pybind11 INTERFACE -fvisibility=hidden)

flowproof_layer(modelcheck ABOVE openflow)
flowproof_layer(apphost ABOVE modelcheck PRIVATE pybind11)
target_compile_definitions(flowproof_apphost PRIVATE FLOWPROOF_PYTHON="${Python3_EXECUTABLE}")

add_executable(flowproof-check)
file(GLOB checker_python CONFIGURE_DEPENDS ${PROJECT_SOURCE_DIR}/src/apphost/flowproof_check/*.py)
flowproof_embed(flowproof-check checker_sources ${PROJECT_SOURCE_DIR}/src/apphost ${checker_python})
# Nothing refers to the object that registers the module _flowproof.
target_link_libraries(flowproof-check PRIVATE "$<LINK_LIBRARY:WHOLE_ARCHIVE,flowproof_apphost>")
add_dependencies(programs flowproof-check)

target_link_libraries(test_support PUBLIC flowproof_modelcheck)
