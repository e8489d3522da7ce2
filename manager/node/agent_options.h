#pragma once

#include <cstdint>
#include <string>

namespace drover {

struct AgentOptions {
  std::string name;
  std::string data_directory;
  // Where its replicas and controllers listen, and how other nodes reach them.
  std::string host = "127.0.0.1";
  bool insecure = false;
  // Each replica and controller takes ten of these, or five once they run short. They lie below the kernel's
  // ephemeral ports.
  std::uint16_t first_port = 10000;
  std::uint16_t last_port = 31999;
  // By default, the drover-engine beside this program.
  std::string engine_program;
  // If not empty, the folder of the cgroup that its data planes run in.
  std::string cgroup;
};

}  // namespace drover
