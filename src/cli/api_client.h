// Calls a running monitor's API.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>

namespace flowproof::cli {

struct ApiOptions {
  std::string url = "http://127.0.0.1:8650";
  std::string token_file;
};

// `path` is as "/api/v1/status". Throws Error, with the monitor's own words if it refuses.
nlohmann::ordered_json call_api(const ApiOptions& options, const std::string& method, const std::string& path,
                                const nlohmann::ordered_json& body);

}  // namespace flowproof::cli
