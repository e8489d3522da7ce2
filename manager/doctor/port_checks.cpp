#include <algorithm>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>

#include "manager/doctor/checks.h"
#include "manager/messages/node_room.h"
#include "sparse/net/port_check.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;
using Level = Finding::Level;

// As /proc/PID/fd shows them.
std::set<std::string> sockets_listening_on(std::uint16_t port) {
  constexpr std::size_t kAddress = 1;
  constexpr std::size_t kState = 3;
  constexpr std::size_t kInode = 9;
  std::set<std::string> sockets;
  for (const char* path : {"/proc/net/tcp", "/proc/net/tcp6"}) {
    std::ifstream table{path};
    for (std::string line; std::getline(table, line);) {
      std::istringstream words{line};
      const std::vector<std::string> row{std::istream_iterator<std::string>{words}, {}};
      if (row.size() > kInode && row[kState] == "0A" && row[kAddress].ends_with(fmt::format(":{:04X}", port)))
        sockets.insert(fmt::format("socket:[{}]", row[kInode]));
    }
  }
  return sockets;
}

// The name of the program. Empty if this user may not see it.
std::string listener_on(std::uint16_t port) {
  const std::set<std::string> sockets = sockets_listening_on(port);
  std::error_code error;
  for (stdfs::directory_iterator process{"/proc", error}, end; process != end; process.increment(error)) {
    for (stdfs::directory_iterator file{process->path() / "fd", error}; file != end; file.increment(error)) {
      if (!sockets.contains(stdfs::read_symlink(file->path(), error))) continue;
      std::string name;
      std::getline(std::ifstream{process->path() / "comm"}, name);
      return name;
    }
  }
  return "";
}

Finding check_address(const HostPort& address) {
  const Result<void> free = check_port_is_free(address);
  if (free) return {"port", Level::kOk, address.text() + " is free"};
  if (sockets_listening_on(address.port).empty())
    return {"port", Level::kFailure, free.error().message(),
            "give --listen an address of this machine, and a port above 1023"};
  const std::string program = listener_on(address.port);
  if (program == "drover") return {"port", Level::kOk, "drover listens on " + address.text()};
  if (program.empty()) {
    return {"port", Level::kWarning, address.text() + " is in use by another user's process",
            "unless that is Drover, stop it or choose another port with --listen"};
  }
  return {"port", Level::kFailure, fmt::format("{} is in use by {}", address.text(), program),
          "stop that, or choose another port with --listen"};
}

Finding check_range(std::uint16_t first, std::uint16_t last) {
  unsigned lowest = 0;
  unsigned highest = 0;
  std::ifstream{"/proc/sys/net/ipv4/ip_local_port_range"} >> lowest >> highest;
  if (last < lowest || first > highest) {
    return {"port range", Level::kOk,
            fmt::format("{}-{} has room for {} replicas and controllers", first, last,
                        processes_in_port_range(first, last))};
  }
  return {"port range", Level::kWarning,
          fmt::format(
              "{}-{} overlaps the ports of outgoing connections, {}-{}, so a replica may find its own taken",
              first, last, lowest, highest),
          "move one of them: --ports for the agent, or `sysctl net.ipv4.ip_local_port_range`"};
}

}  // namespace

Findings check_ports(const std::vector<HostPort>& listen, std::uint16_t first_port, std::uint16_t last_port) {
  Findings findings;
  std::ranges::transform(listen, std::back_inserter(findings), check_address);
  findings.push_back(check_range(first_port, last_port));
  return findings;
}

}  // namespace drover
