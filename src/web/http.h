// A small HTTP server and client. Beast stays behind this header.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "io/address.h"

namespace flowproof::web {

struct Request {
  std::string method = "GET";
  std::string target;                          // the path and query, as sent
  std::map<std::string, std::string> headers;  // by their names in lower case
  std::string body;

  std::string header(const std::string& name) const {
    const auto found = headers.find(name);
    return found == headers.end() ? "" : found->second;
  }
};

struct Response {
  unsigned status = 200;
  std::string type = "application/json";
  std::string body;
};

// Serves on threads of its own for as long as it lives. Both functions may be called on several at once.
class Server {
 public:
  struct Handlers {
    // Sees a request before its body is read. A response refuses it.
    std::function<std::optional<Response>(const Request&)> admit;
    std::function<Response(const Request&)> handle;
  };

  // Throws Error if it cannot listen.
  Server(const Address& address, Handlers handlers);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();
  uint16_t port() const;

 private:
  class State;
  std::unique_ptr<State> state_;
};

// Throws Error.
Response fetch(const std::string& host, uint16_t port, const Request& request);

}  // namespace flowproof::web
