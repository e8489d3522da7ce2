#include "tests/cluster/simulated_store.h"

namespace drover {

using namespace std::chrono_literals;

class SimulatedStore::Lease final : public Leadership {
 public:
  Lease(SimulatedStore& store, const ProcessIdentity& process, Revision version)
      : store_{store}, process_{process}, version_{version}, lost_{store.lease_lost_ = {}} {}
  ~Lease() override { std::ignore = store_.apply({{{kLeaderKey, version_}}, {{kLeaderKey, std::nullopt}}}); }

  void guard(Transaction& transaction) const override { transaction.conditions[kLeaderKey] = version_; }
  bool holds() const override { return !lost_.stop_requested() && !process_.is_dead(); }
  std::stop_token lost() const override { return lost_.get_token(); }
  void give_up() override { lost_.request_stop(); }

 private:
  SimulatedStore& store_;
  const ProcessIdentity& process_;
  const Revision version_;
  std::stop_source lost_;
};

class SimulatedStore::Client final : public Store {
 public:
  Client(SimulatedStore& store, const ProcessIdentity& process) : store_{store}, process_{process} {}

  bool is_shared() const override { return true; }

  Result<Listing> list(const std::string& prefix) override {
    TRY(travel());
    Listing listing{.revision = store_.revision_};
    for (auto each = store_.records_.lower_bound(prefix);
         each != store_.records_.end() && each->first.starts_with(prefix); ++each)
      listing.records.push_back(each->second);
    TRY(travel());
    return listing;
  }

  Result<Revision> commit(const Transaction& transaction) override {
    constexpr std::size_t kEtcdLimit = 128;
    CHECK(transaction.writes.size() <= kEtcdLimit && transaction.conditions.size() < kEtcdLimit);
    TRY(travel());
    if (store_.strikes(8)) return fail(ErrorCode::kUnavailable, "the commit was lost");
    Result<Revision> revision = store_.apply(transaction);
    TRY(travel());
    return store_.strikes(8) ? fail(ErrorCode::kUnavailable, "the commit's reply was lost") : revision;
  }

  Result<Listing> watch(const std::string& /*prefix*/, Revision after, const std::stop_token& stop) override {
    while (store_.revision_ <= after) {
      if (!store_.changes_.wait(store_.changes_.version(), stop)) return cancelled();
    }
    if (after < store_.forgotten_until_ || store_.strikes(40))
      return fail(ErrorCode::kNotFound, "the revision is forgotten");
    Listing changes{
        {std::ranges::upper_bound(store_.history_, after, {}, &Record::version), store_.history_.end()},
        store_.revision_};
    TRY(travel());
    return changes;
  }

  Result<std::unique_ptr<Leadership>> lead(const std::string& name, const std::stop_token& stop) override {
    while (true) {
      TRY(travel());
      if (const Result<Revision> claimed = store_.apply({{{kLeaderKey, kAbsent}}, {{kLeaderKey, name}}}))
        return std::make_unique<Lease>(store_, process_, *claimed);
      while (store_.records_.contains(kLeaderKey)) {
        if (!store_.changes_.wait(store_.changes_.version(), stop)) return cancelled();
      }
    }
  }

 private:
  Result<void> travel() {
    sleep_for(store_.runtime_.random_time(store_.strikes(10) ? 1s : 1ms));
    return process_.is_dead() ? fail(ErrorCode::kUnavailable, "the manager is dead") : Result<void>{};
  }

  SimulatedStore& store_;
  const ProcessIdentity& process_;
};

std::unique_ptr<Store> SimulatedStore::connect(const ProcessIdentity& process) {
  return std::make_unique<Client>(*this, process);
}

Result<Revision> SimulatedStore::apply(const Transaction& transaction) {
  const auto current = [this](const std::string& key) {
    return records_.contains(key) ? records_.at(key) : Record{};
  };
  for (const auto& [key, version] : transaction.conditions) {
    if (current(key).version != version) return fail(ErrorCode::kRefused, "{} has changed", key);
  }
  for (const auto& [key, value] : transaction.required_values) {
    if (current(key).value != value) return fail(ErrorCode::kRefused, "{} has changed", key);
  }
  ++revision_;
  for (const auto& [key, value] : transaction.writes) {
    const Record& written = history_.emplace_back(key, value, revision_);
    value ? void(records_[key] = written) : void(records_.erase(key));
  }
  changes_.notify();
  return revision_;
}

// The leader knows by its own clock, but its commits and calls may be on their way.
void SimulatedStore::expire_lease() {
  lease_lost_.request_stop();
  std::ignore = apply({.writes = {{kLeaderKey, std::nullopt}}});
}

void SimulatedStore::replace_contents(std::map<std::string, Record> records) {
  records_ = std::move(records);
  records_.erase(kLeaderKey);
  history_.clear();
  forgotten_until_ = revision_;
}

}  // namespace drover
