#include "lab/process.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <sstream>

#include "base/error.h"
#include "base/text.h"

namespace flowproof::lab {
namespace {

// Open vSwitch's daemons are in sbin, which ordinary users do not have on their path.
std::string locate(const std::string& program) {
  const char* path = std::getenv("PATH");
  const std::string folders = std::string(path != nullptr ? path : "/usr/bin:/bin") + ":/usr/sbin:/sbin";
  for (const std::string_view folder : split(folders, ":")) {
    const std::string candidate = std::filesystem::path(folder) / program;
    if (access(candidate.c_str(), X_OK) == 0) return candidate;
  }
  throw Error(fmt::format("{} is not installed; scripts/build installs what the lab needs", program));
}

std::vector<char*> pointers_to(const Arguments& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (const std::string& one : strings) pointers.push_back(const_cast<char*>(one.c_str()));
  pointers.push_back(nullptr);
  return pointers;
}

pid_t spawn(const Arguments& arguments, Arguments environment, int input, int output) {
  const std::string program = locate(arguments[0]);
  for (char** variable = environ; *variable != nullptr; ++variable) {
    if (!std::string_view(*variable).starts_with("OVS_")) environment.emplace_back(*variable);
  }
  const std::vector<char*> argv = pointers_to(arguments);
  const std::vector<char*> envp = pointers_to(environment);
  const pid_t pid = fork();
  if (pid < 0) throw Error(fmt::format("cannot start {}", arguments[0]));
  if (pid > 0) return pid;
  // In a group of its own, it gets no Ctrl-C before we have stopped using it.
  setpgid(0, 0);
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  dup2(input, STDIN_FILENO);
  dup2(output, STDOUT_FILENO);
  dup2(output, STDERR_FILENO);
  close_range(3, ~0U, 0);
  execve(program.c_str(), argv.data(), envp.data());
  _exit(127);
}

class Descriptor {
 public:
  explicit Descriptor(int number) : number_(number) {
    if (number < 0) throw Error("cannot open a file: " + std::generic_category().message(errno));
  }
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;
  ~Descriptor() { close(number_); }
  int number() const { return number_; }
  std::string path() const { return fmt::format("/proc/self/fd/{}", number_); }

 private:
  int number_;
};

}  // namespace

std::string run_program(const Arguments& arguments, const std::string& input) {
  const Descriptor in(memfd_create("input", MFD_CLOEXEC));
  const Descriptor out(memfd_create("output", MFD_CLOEXEC));
  std::ofstream(in.path()) << input;
  const pid_t pid = spawn(arguments, {}, in.number(), out.number());
  int status = 0;
  while (waitpid(pid, &status, 0) < 0 && errno == EINTR) {
  }
  std::ostringstream output;
  output << std::ifstream(out.path()).rdbuf();
  if (status != 0)
    throw Error(fmt::format("{} failed: {}", arguments[0], printable(trim(output.str()).substr(0, 600))));
  return output.str();
}

Daemon::Daemon(const Arguments& arguments, const Arguments& environment, const std::string& log_path)
    : pid_(spawn(arguments, environment, Descriptor(open("/dev/null", O_RDONLY | O_CLOEXEC)).number(),
                 Descriptor(open(log_path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644)).number())) {}

bool Daemon::is_running() {
  if (pid_ != 0 && waitpid(pid_, nullptr, WNOHANG) == pid_) pid_ = 0;
  return pid_ != 0;
}

Daemon::~Daemon() {
  if (pid_ == 0) return;
  // All that it made is in the lab's folder or namespaces, and goes with them.
  kill(pid_, SIGKILL);
  waitpid(pid_, nullptr, 0);
}

}  // namespace flowproof::lab
