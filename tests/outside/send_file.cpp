// send-file FILE HOST:PORT sends a sparse file to `drover-sync receive`.

#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/file_source.h"

namespace {

drover::Result<drover::SendReport> send_file(const std::string& path, const std::string& receiver) {
  const auto source = TRY(drover::open_file_source(drover::real_file_system(), path));
  return drover::sync_content(*source, TRY(drover::parse_host_port(receiver)), {}, {});
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) return 2;
  const auto report = send_file(argv[1], argv[2]);
  fmt::print("{}\n", report ? fmt::format("sent {} bytes", report->data_bytes) : report.error().message());
  return report ? 0 : 1;
}
