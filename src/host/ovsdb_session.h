// One connection's talk with ovsdb-server, without the socket: bytes in, bytes out, and a copy of the rows that we
// need. It never writes to the database. Nothing that the peer sends can do more than end the session.
#pragma once

#include <map>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace flowproof::host {

// Each column's values as text. A map's keys and values take turns.
using DatabaseRow = std::map<std::string, std::vector<std::string>, std::less<>>;
using DatabaseTable = std::map<std::string, DatabaseRow, std::less<>>;  // by UUID
using DatabaseTables = std::map<std::string, DatabaseTable, std::less<>>;

class OvsdbSession {
 public:
  OvsdbSession();

  // False if the peer is no Open vSwitch database, or sends too much. The session is then of no more use.
  bool receive(std::string_view bytes);
  std::string take_output() { return std::exchange(output_, {}); }
  // Whether tables() has changed since the last call. The first time, it has been filled.
  bool take_change() { return std::exchange(has_changed_, false); }

  bool is_within_message() const { return !message_.empty(); }
  const DatabaseTables& tables() const { return tables_; }

 private:
  bool handle_message();

  std::string output_;
  std::string message_;
  size_t depth_ = 0;
  bool is_in_string_ = false;
  bool is_escaped_ = false;

  bool is_filled_ = false;
  bool has_changed_ = false;
  DatabaseTables tables_;
};

}  // namespace flowproof::host
