#include "cli/api_client.h"

#include "base/error.h"
#include "base/input.h"
#include "base/text.h"
#include "network/event.h"
#include "web/gate.h"

namespace flowproof::cli {
namespace {

std::pair<std::string, uint16_t> host_and_port(const std::string& url) {
  constexpr std::string_view kScheme = "http://";
  std::string_view rest = url;
  if (rest.starts_with(kScheme)) rest.remove_prefix(kScheme.size());
  if (rest.ends_with('/')) rest.remove_suffix(1);
  const size_t colon = rest.rfind(':');
  const std::optional<uint64_t> port = parse_number(rest.substr(colon + 1));
  if (!port || *port > UINT16_MAX || rest.find('/') != std::string_view::npos)
    throw Error(fmt::format("\"{}\": expected http://HOST:PORT", printable(url)));
  std::string_view host = colon == std::string_view::npos ? "127.0.0.1" : rest.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);
  return {std::string(host), static_cast<uint16_t>(*port)};
}

}  // namespace

Json call_api(const ApiOptions& options, const std::string& method, const std::string& path, const Json& body) {
  const auto [host, port] = host_and_port(options.url);
  web::Request request{.method = method, .target = path};
  if (const std::string token = web::read_token(options.token_file); !token.empty())
    request.headers["Authorization"] = "Bearer " + token;
  if (method == "POST") {
    request.headers["Content-Type"] = "application/json";
    request.body = dump_json(body);
  }
  const web::Response response = web::fetch(host, port, request);
  if (response.type != "application/json")
    throw Error(fmt::format("{}: no flowproof monitor answers there", options.url));
  Json answer = parse_json(response.body);
  if (response.status != 200) throw Error(printable(answer.value("error", "the monitor refuses")));
  return answer;
}

}  // namespace flowproof::cli
