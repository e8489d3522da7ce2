#pragma once

#include <stop_token>
#include <string>

#include "sparse/protocol/receiver.h"
#include "sparse/protocol/sync_content.h"

namespace drover {

struct SendCommand {
  std::string file;
  HostPort to;
  std::string token_file;
  SendOptions options;

  Result<void> run(const std::stop_token& stop) const;
};

struct ReceiveCommand {
  std::string file;
  HostPort listen;
  std::string token_file;
  bool insecure = false;
  ReceiveOptions options;

  Result<void> run(const std::stop_token& stop) const;
};

}  // namespace drover
