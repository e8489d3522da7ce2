#include "manager/client/lease.h"

#include "manager/client/waits.h"
#include "sparse/base/random.h"

namespace drover {

Lease::Lease(const ManagerClient& manager, std::string path, const char* type)
    : manager_{manager}, path_{std::move(path)} {
  request_.set_type(type);
  request_.set_ticket(random_name(type));
}

Lease::~Lease() {
  renewer_ = {};
  v1::TicketRequest release;
  release.set_ticket(ticket());
  std::ignore = manager_.until({}).with_retry_timeout({}).post<v1::Volume>(path_ + "/detach", release);
}

Result<v1::Volume> Lease::await_controller() {
  const auto volume = TRY(manager_.post<v1::Volume>(path_ + "/attach", request_));
  renewer_ = std::jthread{[this](const std::stop_token& stop) {
    while (sleep_until(Clock::now() + kTicketLease / 6, stop))
      std::ignore = manager_.until(stop).post<v1::Volume>(path_ + "/attach", request_);
  }};
  return VolumeWaits{manager_, volume}.attached(ticket());
}

Result<ControllerClient> controller_of(const v1::Volume& volume, const std::stop_token& stop) {
  return ControllerClient{TRY(parse_host_port(volume.engine().address())), stop, volume.engine().name()};
}

}  // namespace drover
