#include "store/state_dir.h"

#include <fcntl.h>
#include <sys/file.h>

#include <fstream>

#include "base/datapath_id.h"
#include "io/loop.h"

namespace flowproof::store {
namespace {

using namespace std::chrono_literals;

constexpr int64_t kFormatVersion = 1;
constexpr int64_t kApplicationId = 0x46505246;  // "FPRF"
constexpr int64_t kKeptMs = std::chrono::milliseconds(90 * 24h).count();
// If rules were being deleted this shortly before a crash, the last deletions may be missing from the file.
constexpr int64_t kBusyBeforeCrashMs = 1000;
constexpr size_t kMaxWaitingEdits = 1 << 20;

int64_t wall_clock_ms() { return static_cast<int64_t>(wall_clock_now() * 1000); }

int lock_folder(const std::string& folder) {
  std::error_code ignored;
  std::filesystem::create_directories(folder, ignored);
  const int number = ::open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (number < 0) throw Error(fmt::format("{}: {}", folder, std::generic_category().message(errno)));
  if (flock(number, LOCK_EX | LOCK_NB) == 0) return number;
  close(number);
  throw Error(fmt::format("{}: another monitor keeps its state there", folder));
}

template <class Item>
void move_all(std::vector<Item>& from, std::vector<Item>& to) {
  std::ranges::move(from, std::back_inserter(to));
  from.clear();
}

}  // namespace

StateDir::StateDir(Options options, Past& past) : options_(std::move(options)), lock_(lock_folder(options_.folder)) {
  try {
    open();
    read(past);
  } catch (const DatabaseError& error) {
    // A full disk is no reason to leave the switches without their controller. The writer will say so.
    if (!error.is_full) throw;
    database_.reset();
    past = {};
  }
  writer_ = std::jthread([this](const std::stop_token& stop) { keep_writing(stop); });
}

StateDir::~StateDir() = default;

void StateDir::open() {
  const std::string path = std::filesystem::path(options_.folder) / "state.db";
  Database& database = database_.emplace(path);
  const int64_t version = database.number("PRAGMA user_version");
  const bool is_new = database.number("SELECT count(*) FROM sqlite_schema") == 0;
  if (!is_new && database.number("PRAGMA application_id") != kApplicationId)
    throw Error(fmt::format("{}: this is not a flowproof state file", path));
  if (version > kFormatVersion)
    throw Error(
        fmt::format("{}: its format is version {}; this flowproof reads up to {}", path, version, kFormatVersion));
  database.run("PRAGMA journal_mode = WAL");
  database.run("PRAGMA synchronous = NORMAL");
  database.run("PRAGMA journal_size_limit = 4194304");
  if (!is_new) return;
  for (const char* statement :
       {"BEGIN", "CREATE TABLE facts (name TEXT PRIMARY KEY, value INTEGER) WITHOUT ROWID",
        "CREATE TABLE events (id INTEGER PRIMARY KEY, time_ms INTEGER, json TEXT)",
        "CREATE TABLE switches (dp_id TEXT PRIMARY KEY, changed_ms INTEGER, removed_ms INTEGER, doubt TEXT) WITHOUT "
        "ROWID",
        "CREATE TABLE rules (dp_id TEXT, entry TEXT, flow TEXT, PRIMARY KEY (dp_id, entry)) WITHOUT ROWID",
        "PRAGMA application_id = 0x46505246", "PRAGMA user_version = 1", "COMMIT"}) {
    database.run(statement);
  }
}

void StateDir::read(Past& past) {
  Database& database = *database_;
  past.last_event_id = database.number("SELECT value FROM facts WHERE name = 'last_event_id'");
  past.instance = static_cast<InstanceId>(database.number("SELECT value FROM facts WHERE name = 'instance'"));
  database.run("SELECT id, time_ms, json FROM events ORDER BY id", {}, [&](const Database::Row& row) {
    if (!Json::accept(row.text(2))) return;
    past.events.push_back(
        {static_cast<uint64_t>(row.number(0)), static_cast<double>(row.number(1)) / 1000, std::string(row.text(2))});
  });
  // A doubt stays in the file until its switch has been read again, however many runs that takes.
  if (!std::filesystem::exists(marker())) database.run("UPDATE switches SET doubt = 'the state could not be written'");
  if (database.number("SELECT value FROM facts WHERE name = 'running'") != 0) {
    database.run(
        "UPDATE switches SET doubt = 'the monitor died while rules were being deleted' "
        "WHERE removed_ms + ? > (SELECT value FROM facts WHERE name = 'alive_ms')",
        {kBusyBeforeCrashMs});
  }
  openflow::ActionCache cache;
  database.run("SELECT dp_id, flow, doubt FROM rules JOIN switches USING (dp_id)", {}, [&](const Database::Row& row) {
    Remembered& one = past.switches[parse_datapath_id(row.text(0)).value_or(0)];
    one.doubt = row.text(2);
    try {
      FlowCommand command = openflow::parse_flow(std::string(row.text(1)), {}, cache);
      if (command.rule.actions) one.rules.push_back(std::make_shared<const Rule>(std::move(command.rule)));
    } catch (const Error&) {
      return;  // a rule that has no text of its own is checked only while we run
    }
  });
  database.run("DELETE FROM rules WHERE dp_id IN (SELECT dp_id FROM switches WHERE changed_ms < ?)",
               {wall_clock_ms() - kKeptMs});
  has_read_ = true;
}

void StateDir::add(std::vector<StoredEvent> events, uint64_t last_event_id) {
  const std::scoped_lock lock(mutex_);
  move_all(events, waiting_.events);
  waiting_.last_event_id = last_event_id;
  if (!waiting_.events.empty()) changed_.notify_one();
}

void StateDir::add(std::vector<MemoryEdit> edits) {
  if (edits.empty()) return;
  const std::scoped_lock lock(mutex_);
  move_all(edits, waiting_.edits);
  changed_.notify_one();
}

void StateDir::write(const MemoryEdit& edit, int64_t now_ms) {
  Database& database = *database_;
  const std::string id = datapath_id_text(edit.switch_id);
  if (edit.kind == MemoryEdit::Kind::kKeepOnly) {
    database.run("DELETE FROM rules WHERE dp_id = ?", {id});
    database.run("REPLACE INTO switches VALUES (?, ?, 0, '')", {id, now_ms});
  }
  int removed = 0;
  for (const SharedRule& rule : edit.rules) {
    const std::string entry = openflow::entry_text(*rule);
    if (edit.kind == MemoryEdit::Kind::kForget) {
      removed += database.run("DELETE FROM rules WHERE dp_id = ? AND entry = ?", {id, entry});
    } else {
      database.run("REPLACE INTO rules VALUES (?, ?, ?)", {id, entry, openflow::flow_text(*rule)});
    }
  }
  if (removed > 0) database.run("UPDATE switches SET removed_ms = ? WHERE dp_id = ?", {now_ms, id});
}

void StateDir::write(const Batch& batch, bool is_last) {
  if (!database_) open();
  Database& database = *database_;
  const int64_t now_ms = wall_clock_ms();
  const auto set = [&](std::string_view name, int64_t value) {
    database.run("REPLACE INTO facts VALUES (?, ?)", {name, value});
  };
  database.run("BEGIN IMMEDIATE");
  if (!has_read_) database.run("UPDATE switches SET doubt = 'the state could not be read'");
  for (const MemoryEdit& edit : batch.edits) write(edit, now_ms);
  for (const auto& [id, time, line] : batch.events)
    database.run("INSERT OR IGNORE INTO events VALUES (?, ?, ?)",
                 {static_cast<int64_t>(id), static_cast<int64_t>(time * 1000), line});
  if (!batch.events.empty()) {
    database.run(
        "DELETE FROM events WHERE id <= (SELECT id FROM events ORDER BY id DESC LIMIT 1 OFFSET ?) OR time_ms < ?",
        {static_cast<int64_t>(options_.max_events), now_ms - kKeptMs});
  }
  if (batch.last_event_id != 0) set("last_event_id", static_cast<int64_t>(batch.last_event_id));
  set("instance", options_.instance);
  set("alive_ms", now_ms);
  set("running", is_last ? 0 : 1);
  database.run("COMMIT");
  has_read_ = true;
}

void StateDir::keep_writing(const std::stop_token& stop) {
  Batch batch;
  bool failing = false;
  bool is_marked = false;
  for (bool is_last = false; !is_last;) {
    std::unique_lock lock(mutex_);
    const auto has_work = [&] {
      return !failing && (!is_marked || !waiting_.events.empty() || !waiting_.edits.empty());
    };
    changed_.wait_for(lock, stop, 500ms, has_work);
    is_last = stop.stop_requested();
    move_all(waiting_.events, batch.events);
    move_all(waiting_.edits, batch.edits);
    batch.last_event_id = waiting_.last_event_id;
    lock.unlock();
    try {
      write(batch, is_last);
      batch = {};
      if (!std::exchange(is_marked, true) && !has_lost_edits_) std::ofstream(marker()).flush();
      if (std::exchange(failing, false)) options_.on_trouble("");
    } catch (const Error& error) {
      database_.reset();  // which rolls back
      std::error_code ignored;
      std::filesystem::remove(marker(), ignored);
      is_marked = false;
      if (!std::exchange(failing, true)) options_.on_trouble(error.what());
      if (batch.events.size() > options_.max_events)
        batch.events.erase(batch.events.begin(), batch.events.end() - static_cast<ptrdiff_t>(options_.max_events));
      has_lost_edits_ |= batch.edits.size() > kMaxWaitingEdits;
      if (has_lost_edits_) batch.edits.clear();
    }
  }
}

}  // namespace flowproof::store
