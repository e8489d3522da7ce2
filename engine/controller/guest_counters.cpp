#include "engine/controller/guest_counters.h"

namespace drover {

class GuestCounters::CountedDevice final : public BlockDevice {
 public:
  CountedDevice(std::unique_ptr<BlockDevice> volume, GuestCounters& counters)
      : volume_{std::move(volume)}, counters_{counters} {}

  std::uint64_t size() const override { return volume_->size(); }
  ExportTraits traits() const override { return volume_->traits(); }

  void submit(const BlockRequest& request, Completion done) override {
    const auto operation = static_cast<std::size_t>(request.operation);
    if (operation >= kOperations.size()) return volume_->submit(request, std::move(done));
    volume_->submit(request, [&sums = counters_.sums_[operation], bytes = request.range.length(),
                              last_write = request.changes_content() ? &counters_.last_write_ : nullptr,
                              began = monotonic_now(), done = std::move(done)](IoOutcome outcome) {
      ++sums.requests;
      outcome ? sums.bytes += bytes : ++sums.errors;
      if (outcome && last_write != nullptr) last_write->store(began, std::memory_order_relaxed);
      sums.nanoseconds += std::chrono::nanoseconds{monotonic_now() - began}.count();
      done(std::move(outcome));
    });
  }

 private:
  const std::unique_ptr<BlockDevice> volume_;
  GuestCounters& counters_;
};

NbdExport GuestCounters::around(NbdExport exported) {
  exported.open = [this, open = std::move(exported.open)](
                      const std::string& name) -> Result<std::unique_ptr<BlockDevice>> {
    return std::make_unique<CountedDevice>(TRY(open(name)), *this);
  };
  return exported;
}

std::uint64_t GuestCounters::requests() const {
  std::uint64_t total = 0;
  for (const Sums& sums : sums_) total += sums.requests;
  return total;
}

std::optional<std::chrono::system_clock::time_point> GuestCounters::last_write() const {
  const Clock::time_point written = last_write_;
  if (written == kNever) return std::nullopt;
  return this_task().runtime().wall_time() - (monotonic_now() - written);
}

v1::Counters GuestCounters::read() const {
  v1::Counters counters;
  for (std::size_t index = 0; index < kOperations.size(); ++index) {
    v1::IoCounters& io = (*counters.mutable_io())[kOperations[index]];
    io.set_requests(sums_[index].requests);
    io.set_bytes(sums_[index].bytes);
    io.set_errors(sums_[index].errors);
    io.set_nanoseconds(sums_[index].nanoseconds);
  }
  return origin_.stamped(std::move(counters));
}

}  // namespace drover
