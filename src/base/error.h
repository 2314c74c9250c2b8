#pragma once

#include <fmt/core.h>

#include <stdexcept>
#include <string_view>

namespace flowproof {

// Trouble that the user can mend: usage, input or a connection. Commands print it and exit with status 2.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
  Error(std::string_view file, size_t line, std::string_view cause)
      : std::runtime_error(fmt::format("{}:{}: {}", file, line, cause)) {}
};

}  // namespace flowproof
