// Who may ask what. On loopback anyone on the machine may read; elsewhere, and to change anything, it takes the token.
#pragma once

#include <mutex>

#include "web/http.h"

namespace flowproof::web {

class Gate {
 public:
  // Throws Error if the address needs a token and there is none.
  Gate(const Address& address, const std::string& token);
  void set_token(const std::string& token);
  // The refusal, if any. Any thread may call it.
  std::optional<Response> admit(const Request& request);

  static void check(const Address& address, const std::string& token);

 private:
  bool is_local_;
  std::mutex mutex_;
  std::string token_;
};

// From the file, or without one from $FLOWPROOF_TOKEN. Empty if there is neither. Throws Error.
std::string read_token(const std::string& file);

Response error_response(unsigned status, std::string_view why);

}  // namespace flowproof::web
