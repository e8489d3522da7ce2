#include "engine/controller/connection_list.h"

#include <netdb.h>
#include <sys/socket.h>

#include <array>

namespace drover {
namespace {

std::string address_of_peer(const Socket& socket) {
  sockaddr_storage storage{};
  auto* peer = reinterpret_cast<sockaddr*>(&storage);
  socklen_t length = sizeof storage;
  std::array<char, NI_MAXHOST> host{};
  if (::getpeername(socket.descriptor(), peer, &length) != 0) return "unknown";
  if (peer->sa_family == AF_UNIX) return "local";
  return ::getnameinfo(peer, length, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) == 0 ? host.data()
                                                                                                : "unknown";
}

}  // namespace

NbdExport ConnectionList::around(NbdExport exported) {
  exported.on_connect = [this](const Socket& client, const ExportTraits& traits) {
    const std::string address = address_of_peer(client);
    const bool is_direct = !traits.hang_up.stop_possible();
    add(address, is_direct);
    return std::shared_ptr<void>{
        nullptr, [this, address, is_direct](void* /*nothing*/) { remove(address, is_direct); }};
  };
  return exported;
}

void ConnectionList::add(const std::string& address, bool is_direct) {
  const MutexLock lock{mutex_};
  if ((is_direct && ++direct_count_ == 1) || !addresses_.contains(address)) changes_.notify();
  addresses_.insert(address);
}

void ConnectionList::remove(const std::string& address, bool is_direct) {
  const MutexLock lock{mutex_};
  addresses_.erase(addresses_.find(address));
  if ((is_direct && --direct_count_ == 0) || !addresses_.contains(address)) changes_.notify();
}

std::set<std::string> ConnectionList::addresses() {
  const MutexLock lock{mutex_};
  return {addresses_.begin(), addresses_.end()};
}

}  // namespace drover
