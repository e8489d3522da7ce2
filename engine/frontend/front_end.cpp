#include "engine/frontend/front_end.h"

#include "engine/frontend/reconnector.h"
#include "engine/nbd/export_variants.h"
#include "engine/nbd/retrying_device.h"
#include "sparse/base/log.h"

namespace drover {

struct FrontEnd::Volume {
  Volume(const FrontEndOptions& options, const std::stop_token& given_up)
      : device{options.failover_timeout, options.max_log_bytes}, reconnector{options, device, given_up} {}

  FailoverDevice device;
  Reconnector reconnector;
};

class FrontEnd::ClientDevice final : public BlockDevice {
 public:
  ClientDevice(FrontEnd& owner, Volume& volume) : owner_{owner}, volume_{volume} {}
  ~ClientDevice() override { owner_.release(volume_); }

  // The controller checks the range, since a client may hear of an expansion before the front end does.
  std::uint64_t size() const override { return kMaxContentBytes; }
  ExportTraits traits() const override { return {volume_.device.size(), volume_.reconnector.is_read_only()}; }

  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content() && volume_.reconnector.is_read_only())
      return done(IoOutcome::rejected({ErrorCode::kUnsupported, "the volume is read-only"}));
    volume_.device.submit(request, std::move(done));
  }

 private:
  FrontEnd& owner_;
  Volume& volume_;
};

Result<std::unique_ptr<BlockDevice>> FrontEnd::open_device(const std::string& export_name) {
  const std::string variant = TRY(variant_in(export_name, options_.volume));
  MutexLock lock{mutex_};
  if (!volume_) volume_ = std::make_shared<Volume>(options_, given_up_.get_token());
  ++clients_;
  has_been_used_ = true;
  std::unique_ptr<BlockDevice> device = std::make_unique<ClientDevice>(*this, *volume_);
  lock.unlock();
  changes.notify();
  TRY(device->run({BlockOperation::kPing}));
  if (options_.waits_for_space) device = with_space_retries(std::move(device), options_.failover_timeout);
  return as_variant(std::move(device), variant);
}

// Many tools leave without a flush, and still expect their data to be safe.
void FrontEnd::release(Volume& volume) {
  const Result<void> flushed =
      volume.device.has_unflushed_writes()
          ? volume.device.run({BlockOperation::kFlush}).while_doing("flush after a client left")
          : Result<void>{};
  log_if_failed(flushed);
  const MutexLock lock{mutex_};
  if (clients_ == 1) {
    if (!flushed) has_lost_writes_ = true;
    volume_.reset();
  }
  --clients_;
  changes.notify();
}

}  // namespace drover
