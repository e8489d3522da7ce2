#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

// Each transaction that changes a store has a higher one than the last.
using Revision = std::uint64_t;
inline constexpr Revision kAbsent = 0;

struct Record {
  std::string key;
  std::optional<std::string> value;  // Absent for a deletion.
  Revision version = kAbsent;        // Of the transaction that wrote it.

  bool operator==(const Record&) const = default;
};

struct Listing {
  std::vector<Record> records;
  Revision revision = 0;  // The store's, as of these records.
};

struct Transaction {
  // The version that each of these keys must have.
  std::map<std::string, Revision> conditions;
  // A key without a value is deleted.
  std::map<std::string, std::optional<std::string>> writes;
  // Power loss may undo it, unless a later one is durable. For progress reports.
  bool may_be_lost = false;
};

// Versioned records. tests/manager/store_test.cpp is the contract. Safe from any thread.
class Store {
 public:
  virtual ~Store() = default;

  // In the order of their keys, and as of one moment.
  virtual Result<Listing> list(const std::string& prefix) = 0;

  // All or nothing, and durable on success. If a condition does not hold, fails with kRefused and has changed
  // nothing. After any other failure it may or may not have happened.
  virtual Result<Revision> commit(const Transaction& transaction) = 0;

  // Waits for changes under `prefix` after the revision `after`, and gives whole transactions in their order.
  // Fails with kNotFound if the store no longer remembers that far back: list again.
  virtual Result<Listing> watch(const std::string& prefix, Revision after, const std::stop_token& stop) = 0;
};

}  // namespace drover
