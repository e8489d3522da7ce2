#include "engine/controller/client_fence.h"

#include "engine/concurrency/io_gate.h"
#include "engine/nbd/export_variants.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"

namespace drover {

class ClientFence::Admission {
 public:
  bool begin_request() {
    gate_.enter();
    gate_.assume_passed();
    if (!is_revoked_) return true;
    gate_.leave();
    return false;
  }

  void end_request() { gate_.leave(); }

  void revoke() {
    const IoGate::Pause drained{gate_};
    is_revoked_ = true;
  }

 private:
  IoGate gate_;
  bool is_revoked_ GUARDED_BY(gate_) = false;
};

class ClientFence::FencedDevice final : public BlockDevice {
 public:
  FencedDevice(std::unique_ptr<BlockDevice> volume, std::shared_ptr<Admission> admission)
      : volume_{std::move(volume)}, admission_{std::move(admission)} {}

  std::uint64_t size() const override { return volume_->size(); }
  ExportTraits traits() const override { return volume_->traits(); }

  void submit(const BlockRequest& request, Completion done) override {
    if (!admission_->begin_request()) return done(Error{ErrorCode::kIo, "this client has been cut off"});
    volume_->submit(request, [this, done = std::move(done)](IoOutcome outcome) {
      admission_->end_request();
      done(std::move(outcome));
    });
  }

 private:
  const std::unique_ptr<BlockDevice> volume_;
  const std::shared_ptr<Admission> admission_;
};

NbdExport ClientFence::around(NbdExport exported) {
  exported.open = [this, open = std::move(exported.open)](
                      const std::string& name) -> Result<std::unique_ptr<BlockDevice>> {
    const std::optional<ClientExport> wanted = parse_client_export(name);
    if (!wanted) return open(name);
    std::shared_ptr<Admission> admission = TRY(admission_of(wanted->client));
    std::unique_ptr<BlockDevice> volume =
        TRY(open(wanted->volume + (wanted->variant.empty() ? "" : "/") + wanted->variant));
    return std::make_unique<FencedDevice>(std::move(volume), std::move(admission));
  };
  return exported;
}

Result<std::shared_ptr<ClientFence::Admission>> ClientFence::admission_of(const std::string& client) {
  const MutexLock lock{mutex_};
  if (const auto found = admissions_.find(client); found != admissions_.end()) return found->second;
  return fail(ErrorCode::kNotFound, "the volume is not attached for the client {}", quote(client));
}

void ClientFence::admit_only(const std::set<std::string>& clients) {
  const MutexLock changing{change_mutex_};
  MutexLock lock{mutex_};
  auto next = admissions_;
  lock.unlock();
  // Each is listed until its last request has ended.
  std::erase_if(next, [&clients](const auto& each) {
    if (clients.contains(each.first)) return false;
    each.second->revoke();
    log_info("the client {} is cut off", each.first);
    return true;
  });
  for (const std::string& client : clients) next.try_emplace(client, std::make_shared<Admission>());
  lock.lock();
  admissions_ = std::move(next);
}

std::set<std::string> ClientFence::admitted() {
  const MutexLock lock{mutex_};
  std::set<std::string> clients;
  for (const auto& each : admissions_) clients.insert(each.first);
  return clients;
}

}  // namespace drover
