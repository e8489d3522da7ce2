// release-1-api FOLDER CERTIFICATES works in FOLDER, and ends with TLS from the node's folder CERTIFICATES.

#include <cstdio>
#include <exception>

#include "parts.h"

namespace {

drover::Result<void> use_everything(const std::string& folder, const std::string& certificates) {
  TRY(outside::use_base());
  TRY(outside::use_disk(folder + "/disk"));
  TRY(outside::use_transfer(folder));
  TRY(outside::use_net(folder));
  TRY(outside::use_protocol());
  return outside::use_net_with_tls(certificates);
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  try {
    const drover::Result<void> outcome = use_everything(argv[1], argv[2]);
    fmt::print("{}\n", outcome ? "all of it works" : outcome.error().message());
    return outcome ? 0 : 1;
  } catch (const std::exception& error) {
    std::puts(error.what());
    return 1;
  }
}
