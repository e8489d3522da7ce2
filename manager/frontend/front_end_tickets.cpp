#include "manager/frontend/front_end_tickets.h"

#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>

#include "manager/messages/timeouts.h"
#include "manager/messages/words.h"
#include "sparse/base/hash.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

constexpr Duration kRenewalInterval = kTicketLease / 6;

// Empty unless exactly one usable node has an address of this machine.
Result<std::string> local_node(const ManagerClient& manager) {
  std::vector<std::string> local;
  for (const auto nodes = TRY(manager.get<v1::NodeList>("/v1/nodes")); const v1::Node& node : nodes.items()) {
    const Result<HostPort> address = parse_host_port(node.address());
    if (node.ready() && !node.draining() && address && check_port_is_free({address->host, 0}))
      local.push_back(node.name());
  }
  return local.size() == 1 ? local.front() : "";
}

}  // namespace

std::string host_name() {
  std::array<char, 256> text{};
  ::gethostname(text.data(), text.size() - 1);
  std::string name = text.data();
  std::ranges::replace_if(
      name, [](unsigned char each) { return std::isalnum(each) == 0 && each != '.'; }, '-');
  return name;
}

// Two machines may have one name.
std::string own_mount_ticket() {
  std::string machine;
  std::getline(std::ifstream{"/etc/machine-id"}, machine);
  return fmt::format("{}-{}-{:08x}", word::kMount, host_name(), checksum64(bytes_of(machine)) >> 32U);
}

Result<v1::Volume> take_ticket(const ManagerClient& manager, const std::string& volume,
                               v1::AttachRequest request) {
  const std::string path = volume_path(volume) + "/attach";
  request.set_client(host_name());
  if (!request.node().empty()) return manager.post<v1::Volume>(path, request);
  request.set_node(TRY(local_node(manager)));
  Result<v1::Volume> attached = manager.post<v1::Volume>(path, request);
  if (attached || attached.error().code() != ErrorCode::kRefused || request.node().empty()) return attached;
  request.clear_node();
  return manager.post<v1::Volume>(path, request);
}

Result<v1::Volume> release_ticket(const ManagerClient& manager, const std::string& volume,
                                  const std::string& ticket) {
  v1::TicketRequest request;
  request.set_ticket(ticket);
  request.set_force(true);
  return manager.post<v1::Volume>(volume_path(volume) + "/detach", request);
}

Result<void> keep_renewing(const ManagerClient& manager, const TicketRef& held,
                           const v1::AttachRequest& request) {
  v1::AttachRequest renewal = request;
  renewal.set_client(host_name());
  renewal.clear_node();
  renewal.set_resume(true);
  // The wall clock too, since the monotonic one stands still while this machine is suspended.
  auto renewed = std::pair{monotonic_now(), std::chrono::system_clock::now()};
  while (sleep_until(monotonic_now() + kRenewalInterval, manager.stop())) {
    const auto asked = std::pair{monotonic_now(), std::chrono::system_clock::now()};
    const Result<v1::Volume> volume = get_live_volume(manager, held);
    if (!volume && volume.error().code() == ErrorCode::kNotFound) return volume.error();
    const bool may_have_lapsed = std::max<Duration>(monotonic_now() - renewed.first,
                                                    std::chrono::system_clock::now() - renewed.second) >=
                                 kTicketLease - kRenewalInterval;
    if (volume && is_revoked(*volume, held) && !may_have_lapsed) return revocation_of(held);
    if (!volume) continue;
    const Result<v1::Volume> taken = manager.post<v1::Volume>(volume_path(held.volume) + "/attach", renewal);
    if (taken) renewed = asked;
    if (!taken && taken.error().code() == ErrorCode::kRefused && is_revoked(*volume, held))
      return revocation_of(held);
  }
  return {};
}

}  // namespace drover
