// flowproof-check: an interpreter with the package flowproof_check built in, which does the rest.
#include <pybind11/embed.h>

#include <cstdio>
#include <cstdlib>

#include "base/embedded.h"

namespace flowproof {
std::span<const EmbeddedFile> checker_sources();
}

int main(int argc, char** argv) {
  namespace py = pybind11;
  PyConfig config;
  PyConfig_InitPythonConfig(&config);
  config.parse_argv = 0;
  config.write_bytecode = 0;
  // A saved trace replays only if sets iterate in the same order every time.
  config.use_hash_seed = 1;
  config.hash_seed = 0;
  // The interpreter finds its library from this path, and otherwise from whichever python3 is first on PATH.
  PyConfig_SetBytesString(&config, &config.executable, FLOWPROOF_PYTHON);
  unsetenv("PYTHONHOME");
  PyConfig_SetBytesArgv(&config, argc, argv);
  const PyStatus status = Py_InitializeFromConfig(&config);
  PyConfig_Clear(&config);
  if (PyStatus_Exception(status) != 0) {
    std::fprintf(stderr, "flowproof: cannot start %s: %s\n", FLOWPROOF_PYTHON, status.err_msg);
    return 2;
  }

  int exit_status = 2;
  try {
    py::dict sources;
    for (const auto& [name, content] : flowproof::checker_sources()) sources[py::str(name)] = py::str(content);
    py::dict scope;
    py::exec(sources["flowproof_check/embedded.py"], scope);
    exit_status = scope["run"](sources).cast<int>();
  } catch (const std::exception& error) {
    std::fprintf(stderr, "flowproof: %s\n", error.what());
  }
  // Finalising would unwind the application's sleeping threads, and run its code outside any state.
  std::_Exit(exit_status);
}
