#pragma once

#include <variant>

#include "sparse/base/fd.h"
#include "sparse/net/address.h"

namespace drover {

// A Unix socket that only its owner can open. Its calls need no TLS.
struct PrivateSocket {
  std::string path;
};

using ControlAddress = std::variant<HostPort, PrivateSocket>;

// HOST:PORT or unix:PATH.
Result<ControlAddress> parse_control_address(std::string_view text);
std::string text_of(const ControlAddress& address);

// A socket's path may have only 107 bytes. This one leads to the same place through a descriptor of the
// folder, for as long as the object lives.
class ShortSocketPath {
 public:
  static Result<ShortSocketPath> of(const PrivateSocket& socket);

  const std::string& text() const { return text_; }

 private:
  ShortSocketPath(Fd folder, std::string text) : folder_{std::move(folder)}, text_{std::move(text)} {}

  Fd folder_;
  std::string text_;
};

}  // namespace drover
