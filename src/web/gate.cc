#include "web/gate.h"

#include <openssl/crypto.h>
#include <strings.h>

#include "base/error.h"
#include "base/input.h"
#include "base/text.h"
#include "web/query.h"

namespace flowproof::web {
namespace {

// A name that a web page could have pointed at loopback is not one of ours.
bool names_loopback(std::string host) {
  if (const size_t colon = host.rfind(':'); colon != std::string::npos && !host.ends_with(']')) host.resize(colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  return host.empty() || host == "localhost" || is_loopback(host);
}

// Browsers say where a request comes from; other programs say nothing.
bool comes_from_other_page(const Request& request) {
  const std::string site = request.header("sec-fetch-site");
  if (!site.empty() && site != "same-origin" && site != "none") return true;
  const std::string origin = request.header("origin");
  return !origin.empty() && origin != "http://" + request.header("host") &&
         origin != "https://" + request.header("host");
}

// The page's own files and the health checks say nothing of the network.
bool is_public(const Request& request) {
  try {
    const std::vector<std::string> path = Query(request.target).path;
    return path.empty() || (path[0] != "api" && path[0] != "metrics");
  } catch (const Error&) {
    return false;
  }
}

}  // namespace

std::string read_token(const std::string& file) {
  constexpr size_t kLongest = 4096;
  const char* inherited = std::getenv("FLOWPROOF_TOKEN");
  if (file.empty() && inherited == nullptr) return "";
  std::string token(trim(file.empty() ? inherited : read_input(file, kLongest).text));
  if (token.empty() || std::ranges::any_of(token, [](unsigned char c) { return std::isgraph(c) == 0; }))
    throw Error(fmt::format("{}: a token is one word of ASCII", file.empty() ? "FLOWPROOF_TOKEN" : file));
  return token;
}

Response error_response(unsigned status, std::string_view why) {
  std::string body = R"({"error":)";
  append_json_string(body, why);
  return {.status = status, .body = body + "}\n"};
}

void Gate::check(const Address& address, const std::string& token) {
  if (token.empty() && !is_loopback(address.host))
    throw Error(
        fmt::format("--http {} is not a loopback address, so it needs a token: see --token-file", address.text));
}

Gate::Gate(const Address& address, const std::string& token) : is_local_(is_loopback(address.host)), token_(token) {
  check(address, token);
}

void Gate::set_token(const std::string& token) {
  const std::scoped_lock lock(mutex_);
  token_ = token;
}

std::optional<Response> Gate::admit(const Request& request) {
  const std::scoped_lock lock(mutex_);
  const std::string wanted = "Bearer " + token_;
  std::string given = request.header("authorization");
  if (strncasecmp(given.c_str(), "Bearer ", 7) == 0) given.replace(0, 7, "Bearer ");
  const bool has_token =
      !token_.empty() && given.size() == wanted.size() && CRYPTO_memcmp(given.data(), wanted.data(), given.size()) == 0;
  const bool reads = request.method == "GET" || request.method == "HEAD";
  if ((!reads || !is_public(request)) && comes_from_other_page(request))
    return error_response(403, "other web pages may not call this");
  if (has_token) return std::nullopt;
  if (!reads && token_.empty())
    return error_response(403, "changes need a token, and the monitor has none: see --token-file");
  const bool is_trusted = is_local_ && names_loopback(request.header("host"));
  if (!is_trusted && token_.empty()) return error_response(403, "this server answers only to a loopback address");
  if (reads && (is_trusted || is_public(request))) return std::nullopt;
  return error_response(401, "this needs the token, as \"Authorization: Bearer TOKEN\"");
}

}  // namespace flowproof::web
