# src/host/NAME.bpf.c is compiled for the kernel and built into the program, where NAME_programs() gives it. The other
# arguments are the headers that it includes.
find_program(BPF_COMPILER NAMES clang-19 clang REQUIRED)
function(flowproof_bpf name)
  set(source ${PROJECT_SOURCE_DIR}/src/host/${name}.bpf.c)
  set(object ${PROJECT_BINARY_DIR}/${name}.bpf.o)
  add_custom_command(
    OUTPUT ${object}
    COMMAND ${BPF_COMPILER} -target bpf -O2 -g -Wall -Wextra -Werror -fdebug-prefix-map=${PROJECT_SOURCE_DIR}=.
            -I${PROJECT_SOURCE_DIR}/src -I/usr/include/${CMAKE_LIBRARY_ARCHITECTURE} -c ${source} -o ${object}
    DEPENDS ${source} ${ARGN})
  flowproof_embed(flowproof_host ${name}_programs ${PROJECT_BINARY_DIR} ${object})
endfunction()

flowproof_bpf(tagger src/host/program_format.h src/paths/tag_format.h)
flowproof_bpf(port_hook src/host/port_hook_format.h)
