#include "csi/host/tunnels.h"

#include <filesystem>

#include "csi/host/helper_process.h"
#include "engine/process/subprocess.h"
#include "sparse/base/random.h"
#include "sparse/net/tls.h"

namespace drover {

Result<Device> attach_through_tunnel(const DeviceDriver& driver, DeviceRequest request,
                                     const std::string& cgroup) {
  constexpr std::string_view kScheme = "nbds://";
  if (!request.uri.starts_with(kScheme)) {
    if (has_tls())
      return fail(ErrorCode::kRefused, "{} is not served with TLS; detach the volume once", request.uri);
    return driver.attach(request);
  }
  namespace stdfs = std::filesystem;
  const std::string engine = TRY(find_engine_program());
  const std::string folder = kWorkDirectory + random_name("tunnel");
  std::error_code error;
  stdfs::create_directories(folder, error);
  if (!error) stdfs::permissions(folder, stdfs::perms::owner_all, error);
  if (error) return fail_errno(error.value(), "make {}", folder);
  const std::size_t slash = request.uri.find('/', kScheme.size());
  const Result<void> started =
      start_helper({engine, "tunnel", request.uri.substr(0, slash), "--socket=" + folder + "/socket",
                    "--ready-file=" + folder + "/ready"},
                   folder, cgroup);
  request.uri = "nbd+unix://" + request.uri.substr(std::min(slash, request.uri.size()));
  request.query = "?socket=" + folder + "/socket";
  Result<Device> device = started ? driver.attach(request) : started.error();
  stdfs::remove_all(folder, error);
  return device;
}

}  // namespace drover
