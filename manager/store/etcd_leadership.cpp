// The leader is whoever has put the leader's key, which etcd deletes when its lease runs out.

#include "manager/store/etcd_leadership.h"

#include <thread>

#include "proto/etcd.grpc.pb.h"

namespace drover {
namespace {

constexpr std::chrono::seconds kLeaseTime{4};
constexpr Duration kRenewalInterval = std::chrono::milliseconds{500};
// Short, so that each member can be tried within the lease.
constexpr Duration kRenewalDeadline = std::chrono::seconds{1};
constexpr Duration kLookInterval = std::chrono::milliseconds{250};

class EtcdLeadership final : public Leadership {
 public:
  explicit EtcdLeadership(EtcdMembers& members) : members_{members} {}

  // The next one need not wait for the lease to run out.
  ~EtcdLeadership() override {
    keeper_ = {};
    if (lease_ == 0) return;
    etcdserverpb::LeaseRevokeRequest request;
    request.set_id(lease_);
    etcdserverpb::LeaseRevokeResponse reply;
    std::ignore = members_.call_once(
        [&](const auto& channel, auto& context) {
          return etcdserverpb::Lease::Stub{channel}.LeaseRevoke(&context, request, &reply);
        },
        kRenewalDeadline);
  }

  // False if another was quicker.
  Result<bool> claim(const std::string& key, const std::string& name) {
    etcdserverpb::LeaseGrantRequest grant;
    grant.set_ttl(kLeaseTime.count());
    etcdserverpb::LeaseGrantResponse granted;
    const Clock::time_point asked = Clock::now();
    TRY(members_.call_once(
        [&](const auto& channel, auto& context) {
          return etcdserverpb::Lease::Stub{channel}.LeaseGrant(&context, grant, &granted);
        },
        kEtcdDeadline));
    lease_ = granted.id();
    sure_until_ = asked + std::chrono::seconds{granted.ttl()};

    etcdserverpb::TxnRequest request;
    etcdserverpb::Compare& is_absent = *request.add_compare();
    is_absent.set_key(key);
    is_absent.set_target(etcdserverpb::Compare::MOD);
    is_absent.set_mod_revision(0);
    etcdserverpb::PutRequest& put = *request.add_success()->mutable_request_put();
    put.set_key(key);
    put.set_value(name);
    put.set_lease(lease_);
    etcdserverpb::TxnResponse reply;
    TRY(members_.call_once(
        [&](const auto& channel, auto& context) {
          return etcdserverpb::KV::Stub{channel}.Txn(&context, request, &reply);
        },
        kEtcdDeadline));
    version_ = reply.header().revision();
    if (reply.succeeded()) keeper_ = std::jthread{std::bind_front(&EtcdLeadership::keep, this)};
    return reply.succeeded();
  }

  void guard(Transaction& transaction) const override { transaction.conditions[kLeaderKey] = version_; }
  bool holds() const override { return !lost_.stop_requested() && Clock::now() < sure_until_.load(); }
  std::stop_token lost() const override { return lost_.get_token(); }
  void give_up() override { lost_.request_stop(); }

 private:
  void keep(const std::stop_token& stop) {
    etcdserverpb::LeaseKeepAliveRequest request;
    request.set_id(lease_);
    for (Duration pause = kRenewalInterval; sleep_until(Clock::now() + pause, stop) && holds();) {
      const Clock::time_point asked = Clock::now();
      etcdserverpb::LeaseKeepAliveResponse reply;
      const auto renew = [&](const EtcdMembers::Channel& channel, grpc::ClientContext& context) {
        const auto stream = etcdserverpb::Lease::Stub{channel}.LeaseKeepAlive(&context);
        const bool has_answered = stream->Write(request) && stream->Read(&reply);
        context.TryCancel();
        const grpc::Status ending = stream->Finish();
        return has_answered ? grpc::Status::OK : grpc::Status{grpc::UNAVAILABLE, ending.error_message()};
      };
      const bool is_renewed = static_cast<bool>(members_.call_once(renew, kRenewalDeadline));
      if (is_renewed) sure_until_ = asked + std::chrono::seconds{reply.ttl()};
      pause = is_renewed ? kRenewalInterval : kRenewalInterval / 10;
    }
    give_up();
  }

  EtcdMembers& members_;
  std::int64_t lease_ = 0;
  Revision version_ = kAbsent;
  std::atomic<Clock::time_point> sure_until_;
  std::stop_source lost_;
  std::jthread keeper_;
};

Result<bool> is_vacant(EtcdMembers& members, const std::string& key) {
  etcdserverpb::RangeRequest request;
  request.set_key(key);
  etcdserverpb::RangeResponse reply;
  TRY(members.call_any([&](const auto& channel, auto& context) {
    return etcdserverpb::KV::Stub{channel}.Range(&context, request, &reply);
  }));
  return reply.kvs().empty();
}

}  // namespace

Result<std::unique_ptr<Leadership>> lead_through_etcd(EtcdMembers& members, const std::string& key,
                                                      const std::string& name, const std::stop_token& stop) {
  while (true) {
    if (TRY(is_vacant(members, key))) {
      auto leadership = std::make_unique<EtcdLeadership>(members);
      if (TRY(leadership->claim(key, name))) return leadership;
    }
    TRY(sleep_until(Clock::now() + kLookInterval, stop));
  }
}

}  // namespace drover
