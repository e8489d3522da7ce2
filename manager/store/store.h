#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <stop_token>
#include <string>
#include <vector>

#include "manager/messages/revision.h"
#include "sparse/base/result.h"

namespace drover {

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

// Holds the name of the manager that leads, in a shared store.
inline constexpr const char* kLeaderKey = "leader";

struct Transaction {
  // The version that each of these keys must have.
  std::map<std::string, Revision> conditions;
  // A key without a value is deleted.
  std::map<std::string, std::optional<std::string>> writes;
  // More conditions: each of these keys must exist, with this value.
  std::map<std::string, std::string> required_values;
};

// The right to reconcile, until it is lost or destroyed. As it stands it is that of a store's only user.
class Leadership {
 public:
  virtual ~Leadership() = default;

  // Makes the transaction fail if another may lead by then.
  virtual void guard(Transaction& /*transaction*/) const {}
  // By this process's clock, so it is false at once after a long pause.
  virtual bool holds() const { return true; }
  virtual std::stop_token lost() const { return {}; }
  virtual void give_up() {}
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

  // Whether other processes may write to it.
  virtual bool is_shared() const { return false; }
  // Waits until no other leads. The store must outlive the result.
  virtual Result<std::unique_ptr<Leadership>> lead(const std::string& /*name*/,
                                                   const std::stop_token& /*stop*/) {
    return std::make_unique<Leadership>();
  }
};

}  // namespace drover
