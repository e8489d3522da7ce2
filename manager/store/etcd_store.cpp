#include "manager/store/etcd_store.h"

#include <filesystem>
#include <list>
#include <mutex>

#include "manager/store/etcd_leadership.h"
#include "manager/store/etcd_members.h"
#include "proto/etcd.grpc.pb.h"
#include "sparse/net/tls.h"

namespace drover {
namespace {

constexpr std::int64_t kPageRecords = 500;
constexpr std::size_t kMaxParkedWatches = 4;
constexpr Duration kRewatchPause = std::chrono::milliseconds{100};

// The first key that does not begin with `prefix`. Keys are text, so the last byte can be raised.
std::string end_of(std::string prefix) {
  ++prefix.back();
  return prefix;
}

// An open stream of changes. etcd serves a new one from the past only every 100 ms, so they are kept.
struct Watch {
  std::string prefix;
  Revision after = 0;
  std::size_t member = 0;
  grpc::ClientContext context;
  std::unique_ptr<grpc::ClientReaderWriter<etcdserverpb::WatchRequest, etcdserverpb::WatchResponse>> stream;

  Watch() = default;
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch() {
    if (stream) end();
  }

  grpc::Status end() {
    context.TryCancel();
    return std::exchange(stream, nullptr)->Finish();
  }
};

class EtcdStore final : public Store {
 public:
  explicit EtcdStore(const EtcdOptions& options) : root_{"/" + options.name + "/"}, members_{options} {}

  bool is_shared() const override { return true; }

  // Every page is read at the first one's revision. If that is compacted meanwhile, it starts over.
  Result<Listing> list(const std::string& prefix) override {
    etcdserverpb::RangeRequest request;
    request.set_range_end(end_of(root_ + prefix));
    request.set_limit(kPageRecords);
    for (Listing listing;;) {
      request.set_key(listing.records.empty() ? root_ + prefix : root_ + listing.records.back().key + '\0');
      request.set_revision(static_cast<std::int64_t>(listing.revision));
      etcdserverpb::RangeResponse page;
      const Result<void> read = members_.call_any([&](const auto& channel, auto& context) {
        return etcdserverpb::KV::Stub{channel}.Range(&context, request, &page);
      });
      if (!read && read.error().code() == ErrorCode::kNotFound) {
        listing = {};
        continue;
      }
      TRY(read);
      if (listing.revision == 0) listing.revision = page.header().revision();
      for (etcdserverpb::KeyValue& found : *page.mutable_kvs())
        listing.records.push_back(record_of(found, false));
      if (!page.more()) return listing;
    }
  }

  Result<Revision> commit(const Transaction& transaction) override {
    etcdserverpb::TxnRequest request;
    for (const auto& [key, version] : transaction.conditions) {
      etcdserverpb::Compare& condition = *request.add_compare();
      condition.set_key(root_ + key);
      condition.set_target(etcdserverpb::Compare::MOD);
      condition.set_mod_revision(static_cast<std::int64_t>(version));
    }
    for (const auto& [key, value] : transaction.required_values) {
      etcdserverpb::Compare& condition = *request.add_compare();
      condition.set_key(root_ + key);
      condition.set_target(etcdserverpb::Compare::VALUE);
      condition.set_value(value);
    }
    for (const auto& [key, value] : transaction.writes) {
      etcdserverpb::RequestOp& write = *request.add_success();
      value ? write.mutable_request_put()->set_key(root_ + key)
            : write.mutable_request_delete_range()->set_key(root_ + key);
      if (value) write.mutable_request_put()->set_value(*value);
    }
    etcdserverpb::TxnResponse reply;
    TRY(members_.call_once(
        [&](const auto& channel, auto& context) {
          return etcdserverpb::KV::Stub{channel}.Txn(&context, request, &reply);
        },
        kEtcdDeadline));
    if (!reply.succeeded()) return fail(ErrorCode::kRefused, "a record has changed");
    return static_cast<Revision>(reply.header().revision());
  }

  Result<Listing> watch(const std::string& prefix, Revision after, const std::stop_token& stop) override {
    while (true) {
      std::unique_ptr<Watch> watch = find_or_open(prefix, after, stop);
      Result<Listing> changes = next_changes(*watch, stop);
      if (stop.stop_requested()) return cancelled();
      if (changes) park(std::move(watch), changes->revision);
      if (changes || changes.error().code() != ErrorCode::kUnavailable) return changes;
      TRY(sleep_until(Clock::now() + kRewatchPause, stop));
    }
  }

  Result<std::unique_ptr<Leadership>> lead(const std::string& name, const std::stop_token& stop) override {
    return lead_through_etcd(members_, root_ + kLeaderKey, name, stop);
  }

 private:
  Record record_of(etcdserverpb::KeyValue& found, bool is_deletion) const {
    return {found.key().substr(root_.size()),
            is_deletion ? std::nullopt : std::optional{std::move(*found.mutable_value())},
            static_cast<Revision>(found.mod_revision())};
  }

  std::unique_ptr<Watch> find_or_open(const std::string& prefix, Revision after,
                                      const std::stop_token& stop) {
    std::unique_lock lock{mutex_};
    for (auto parked = parked_.begin(); parked != parked_.end(); ++parked) {
      if ((*parked)->prefix != prefix || (*parked)->after != after) continue;
      std::unique_ptr<Watch> watch = std::move(*parked);
      parked_.erase(parked);
      return watch;
    }
    lock.unlock();
    auto watch = std::make_unique<Watch>();
    watch->prefix = prefix;
    watch->member = members_.current();
    EtcdMembers::require_leader(watch->context);
    const std::stop_callback cancel{stop, [&context = watch->context] { context.TryCancel(); }};
    watch->stream = etcdserverpb::Watch::Stub{members_.channel(watch->member)}.Watch(&watch->context);
    etcdserverpb::WatchRequest request;
    request.mutable_create_request()->set_key(root_ + prefix);
    request.mutable_create_request()->set_range_end(end_of(root_ + prefix));
    // From the revision that is known, not the next: a compaction at the next one would hide its deletions.
    request.mutable_create_request()->set_start_revision(
        static_cast<std::int64_t>(std::max<Revision>(after, 1)));
    watch->after = after;
    watch->stream->Write(request);
    return watch;
  }

  Result<Listing> next_changes(Watch& watch, const std::stop_token& stop) {
    const std::stop_callback cancel{stop, [&watch] { watch.context.TryCancel(); }};
    Listing changes;
    for (etcdserverpb::WatchResponse reply; changes.records.empty();) {
      if (!watch.stream->Read(&reply)) {
        const grpc::Status ending = watch.end();
        return stop.stop_requested() ? cancelled() : members_.blame(watch.member, ending);
      }
      if (reply.compact_revision() > 0)
        return fail(ErrorCode::kNotFound, "revision {} is forgotten", watch.after);
      if (reply.canceled()) return members_.blame(watch.member, {grpc::UNAVAILABLE, reply.cancel_reason()});
      for (etcdserverpb::Event& event : *reply.mutable_events()) {
        if (std::cmp_greater(event.kv().mod_revision(), watch.after))
          changes.records.push_back(
              record_of(*event.mutable_kv(), event.type() == etcdserverpb::Event::DELETE));
      }
    }
    changes.revision = changes.records.back().version;
    return changes;
  }

  void park(std::unique_ptr<Watch> watch, Revision after) {
    watch->after = after;
    const std::scoped_lock lock{mutex_};
    parked_.push_back(std::move(watch));
    if (parked_.size() > kMaxParkedWatches) parked_.pop_front();
  }

  const std::string root_;
  EtcdMembers members_;
  std::mutex mutex_;  // Guards the next.
  std::list<std::unique_ptr<Watch>> parked_;
};

}  // namespace

Result<std::unique_ptr<Store>> open_etcd_store(const EtcdOptions& options) {
  std::error_code ignored;
  if (!options.tls_folder.empty() &&
      !std::filesystem::exists(options.tls_folder + "/" + kAuthorityFile, ignored))
    return fail(ErrorCode::kNotFound, "{}/{} is missing", options.tls_folder, kAuthorityFile);
  return std::make_unique<EtcdStore>(options);
}

}  // namespace drover
