#include "manager/store/sqlite_store.h"

#include <sqlite3.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <tuple>
#include <variant>

#include "manager/store/ballast.h"
#include "sparse/base/range.h"
#include "sparse/disk/file_system.h"

namespace drover {
namespace {

constexpr std::int64_t kApplicationId = 0x44525652;  // "DRVR"
constexpr std::int64_t kSchemaVersion = 1;
constexpr std::size_t kRememberedTransactions = 256;
// Room for many transactions on the largest of records.
constexpr std::uint64_t kBallastBytes = 4 * kMiB;
// Another program may take whatever is given up, and the next transaction needs room too.
constexpr std::uint64_t kBallastPortions = 4;
constexpr Revision kCommitsBetweenRefills = 16;

class Database {
 public:
  using Value = std::variant<std::string_view, std::int64_t>;
  using RowHandler = std::function<void(sqlite3_stmt*)>;

  Result<void> open(const std::string& path) {
    sqlite3* raw = nullptr;
    // With a slash in front, SQLite takes a name for neither a URI nor ":memory:".
    const int code = sqlite3_open_v2((path.starts_with('/') ? path : "./" + path).c_str(), &raw,
                                     SQLITE_OPEN_READWRITE | SQLITE_OPEN_CREATE, nullptr);
    handle_.reset(raw);
    return code == SQLITE_OK ? Result<void>{} : failure(code);
  }

  Result<void> run(const std::string& sql, const std::vector<Value>& values = {},
                   const RowHandler& on_row = {}) {
    sqlite3_stmt* const raw = TRY(prepared(sql));
    const std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)> resets{raw, sqlite3_reset};
    int code = SQLITE_OK;
    for (int index = 0; code == SQLITE_OK && index < std::ssize(values); ++index) {
      const auto* text = std::get_if<std::string_view>(&values[index]);
      code = text != nullptr
                 ? sqlite3_bind_text64(raw, index + 1, text->data(), text->size(), SQLITE_STATIC, SQLITE_UTF8)
                 : sqlite3_bind_int64(raw, index + 1, std::get<std::int64_t>(values[index]));
    }
    if (code != SQLITE_OK) return failure(code);
    while ((code = sqlite3_step(raw)) == SQLITE_ROW) {
      if (on_row) on_row(raw);
    }
    return code == SQLITE_DONE ? Result<void>{} : failure(code);
  }

  // Zero if there is no row.
  Result<std::int64_t> number(const std::string& sql, const std::vector<Value>& values = {}) {
    std::int64_t found = 0;
    TRY(run(sql, values, [&found](sqlite3_stmt* row) { found = sqlite3_column_int64(row, 0); }));
    return found;
  }

  Result<void> in_transaction(const std::function<Result<void>()>& work) {
    TRY(run("BEGIN IMMEDIATE"));
    Result<void> done = work();
    if (done) done = run("COMMIT");
    if (!done) std::ignore = run("ROLLBACK");  // Some errors have rolled it back already.
    return done;
  }

 private:
  Result<sqlite3_stmt*> prepared(const std::string& sql) {
    if (const auto known = statements_.find(sql); known != statements_.end()) return known->second.get();
    sqlite3_stmt* raw = nullptr;
    if (const int code = sqlite3_prepare_v2(handle_.get(), sql.c_str(), -1, &raw, nullptr); code != SQLITE_OK)
      return failure(code);
    statements_.try_emplace(sql, raw, sqlite3_finalize);
    return raw;
  }

  Error failure(int code) const {
    if (code == SQLITE_BUSY) return fail(ErrorCode::kUnavailable, "another process has it open");
    const bool is_damaged = code == SQLITE_CORRUPT || code == SQLITE_NOTADB;
    const ErrorCode other = is_damaged ? ErrorCode::kCorrupt : ErrorCode::kIo;
    return {code == SQLITE_FULL ? ErrorCode::kNoSpace : other, sqlite3_errmsg(handle_.get())};
  }

  std::unique_ptr<sqlite3, int (*)(sqlite3*)> handle_{nullptr, sqlite3_close};
  std::map<std::string, std::unique_ptr<sqlite3_stmt, int (*)(sqlite3_stmt*)>> statements_;
};

std::string text_in(sqlite3_stmt* row, int column) {
  const auto* text = reinterpret_cast<const char*>(sqlite3_column_text(row, column));
  return {text, text + sqlite3_column_bytes(row, column)};
}

class SqliteStore final : public Store {
 public:
  explicit SqliteStore(const std::string& path)
      : ballast_{path + "-ballast", kBallastBytes, kBallastPortions} {}

  Result<void> open(const std::string& path) {
    TRY(make_directories(real_file_system(), parent_directory(path)));
    ballast_.release_if_full();
    TRY(database_.open(path));
    // Watches see only this process's writes, so no other may make any.
    TRY(database_.run("PRAGMA locking_mode = EXCLUSIVE"));
    TRY(database_.in_transaction([this] { return check_or_make_schema(); }));
    TRY(database_.run("PRAGMA journal_mode = WAL"));
    TRY(database_.run("PRAGMA synchronous = FULL"));
    forgotten_until_ = revision_ = TRY(database_.number("SELECT revision FROM clock"));
    ballast_.refill();
    return {};
  }

  Result<Listing> list(const std::string& prefix) override {
    const std::scoped_lock lock{mutex_};
    Listing listing{.revision = revision_};
    TRY(database_.run(
        "SELECT key, value, version FROM records WHERE substr(key, 1, length(?1)) = ?1 ORDER BY key",
        {prefix}, [&listing](sqlite3_stmt* row) {
          listing.records.push_back(
              {text_in(row, 0), text_in(row, 1), static_cast<Revision>(sqlite3_column_int64(row, 2))});
        }));
    return listing;
  }

  Result<Revision> commit(const Transaction& transaction) override {
    const std::scoped_lock lock{mutex_};
    const auto write = [&] { return database_.in_transaction([&] { return apply(transaction); }); };
    if (const Result<void> written = write(); !written) {
      if (written.error().code() != ErrorCode::kNoSpace) return written.error();
      make_room();
      TRY(write());
    } else if (revision_ % kCommitsBetweenRefills == 0) {
      ballast_.refill();
    }
    Listing& change = history_.emplace_back(Listing{.revision = ++revision_});
    for (const auto& [key, value] : transaction.writes) change.records.push_back({key, value, revision_});
    if (history_.size() > kRememberedTransactions) {
      forgotten_until_ = history_.front().revision;
      history_.pop_front();
    }
    changed_.notify_all();
    return revision_;
  }

  Result<Listing> watch(const std::string& prefix, Revision after, const std::stop_token& stop) override {
    std::unique_lock lock{mutex_};
    for (Listing changes{.revision = after};; changes.revision = revision_) {
      if (!changed_.wait(lock, stop, [&] { return revision_ > changes.revision; })) return cancelled();
      if (changes.revision < forgotten_until_)
        return fail(ErrorCode::kNotFound, "revision {} is forgotten", changes.revision);
      for (std::size_t index = changes.revision - forgotten_until_; index < history_.size(); ++index) {
        for (const Record& record : history_[index].records) {
          if (record.key.starts_with(prefix)) changes.records.push_back(record);
        }
      }
      if (!changes.records.empty()) return Listing{std::move(changes.records), revision_};
    }
  }

 private:
  // After a checkpoint the log is written from its start again, in the space that it has.
  void make_room() {
    ballast_.release_if_full();
    std::ignore = database_.run("PRAGMA wal_checkpoint(RESTART)");
  }

  Result<void> check_or_make_schema() {
    if (TRY(database_.number("SELECT count(*) FROM sqlite_schema")) == 0) {
      TRY(database_.run(
          "CREATE TABLE records (key TEXT PRIMARY KEY, value TEXT NOT NULL, version INTEGER NOT NULL)"));
      TRY(database_.run("CREATE TABLE clock AS SELECT 0 AS revision"));
      TRY(database_.run(fmt::format("PRAGMA application_id = {}", kApplicationId)));
      return database_.run(fmt::format("PRAGMA user_version = {}", kSchemaVersion));
    }
    if (TRY(database_.number("PRAGMA application_id")) != kApplicationId)
      return fail(ErrorCode::kRefused, "it is another program's database");
    const std::int64_t version = TRY(database_.number("PRAGMA user_version"));
    if (version == kSchemaVersion) return {};
    return fail(ErrorCode::kUnsupported, "its schema has version {}, which needs a newer Drover", version);
  }

  Result<void> apply(const Transaction& transaction) {
    for (const auto& [key, version] : transaction.conditions) {
      if (std::cmp_not_equal(TRY(database_.number("SELECT version FROM records WHERE key = ?", {key})),
                             version))
        return fail(ErrorCode::kRefused, "{} has changed", key);
    }
    for (const auto& [key, value] : transaction.required_values) {
      if (TRY(database_.number("SELECT count(*) FROM records WHERE key = ? AND value = ?", {key, value})) ==
          0)
        return fail(ErrorCode::kRefused, "{} has changed", key);
    }
    const auto next = static_cast<std::int64_t>(revision_ + 1);
    for (const auto& [key, value] : transaction.writes) {
      TRY(value ? database_.run("REPLACE INTO records VALUES (?, ?, ?)", {key, *value, next})
                : database_.run("DELETE FROM records WHERE key = ?", {key}));
    }
    return database_.run("UPDATE clock SET revision = ?", {next});
  }

  std::mutex mutex_;
  std::condition_variable_any changed_;
  Database database_;
  Ballast ballast_;
  Revision revision_ = 0;
  Revision forgotten_until_ = 0;
  std::deque<Listing> history_;  // Each transaction since then.
};

}  // namespace

Result<std::unique_ptr<Store>> open_sqlite_store(const std::string& path) {
  auto store = std::make_unique<SqliteStore>(path);
  TRY(store->open(path).while_doing("open the store " + path));
  return store;
}

}  // namespace drover
