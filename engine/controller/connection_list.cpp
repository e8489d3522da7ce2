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
  exported.on_connect = [this](const Socket& client) {
    const std::string address = address_of_peer(client);
    add(address);
    return std::shared_ptr<void>{nullptr, [this, address](void* /*nothing*/) { remove(address); }};
  };
  return exported;
}

void ConnectionList::add(const std::string& address) {
  const MutexLock lock{mutex_};
  if (!addresses_.contains(address)) changes_.notify();
  addresses_.insert(address);
}

void ConnectionList::remove(const std::string& address) {
  const MutexLock lock{mutex_};
  addresses_.erase(addresses_.find(address));
  if (!addresses_.contains(address)) changes_.notify();
}

std::set<std::string> ConnectionList::addresses() {
  const MutexLock lock{mutex_};
  return {addresses_.begin(), addresses_.end()};
}

}  // namespace drover
