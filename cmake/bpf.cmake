# The tagging programs are compiled for the kernel, and built into the program.
find_program(BPF_COMPILER NAMES clang-19 clang REQUIRED)
set(bpf_source ${PROJECT_SOURCE_DIR}/src/host/tagger.bpf.c)
set(bpf_object ${PROJECT_BINARY_DIR}/tagger.bpf.o)
add_custom_command(
  OUTPUT ${bpf_object}
  COMMAND ${BPF_COMPILER} -target bpf -O2 -g -Wall -Wextra -Werror -fdebug-prefix-map=${PROJECT_SOURCE_DIR}=.
          -I${PROJECT_SOURCE_DIR}/src -I/usr/include/${CMAKE_LIBRARY_ARCHITECTURE} -c ${bpf_source} -o ${bpf_object}
  DEPENDS ${bpf_source} src/host/program_format.h src/paths/tag_format.h)
flowproof_embed(flowproof_host tagger_programs ${PROJECT_BINARY_DIR} ${bpf_object})
