#include "engine/rpc/control_address.h"

#include <fcntl.h>

#include <filesystem>

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kUnixScheme = "unix:";

// gRPC takes the path as part of a URI.
bool is_plain_file_name(std::string_view name) {
  constexpr std::size_t kLongest = 64;
  return !name.empty() && name.size() <= kLongest && name.find_first_of("%?#") == std::string_view::npos;
}

}  // namespace

Result<ControlAddress> parse_control_address(std::string_view text) {
  if (!text.starts_with(kUnixScheme)) return ControlAddress{TRY(parse_host_port(text))};
  const std::filesystem::path path{text.substr(kUnixScheme.size())};
  if (!is_plain_file_name(path.filename().native()))
    return fail(ErrorCode::kInvalid, "{} does not end in a file name of up to 64 bytes without %, ? or #",
                quote(text));
  return ControlAddress{PrivateSocket{path}};
}

std::string text_of(const ControlAddress& address) {
  const auto* socket = std::get_if<PrivateSocket>(&address);
  return socket == nullptr ? std::get<HostPort>(address).text() : std::string{kUnixScheme} + socket->path;
}

Result<ShortSocketPath> ShortSocketPath::of(const PrivateSocket& socket) {
  const std::filesystem::path path{socket.path};
  Fd folder = TRY(open_descriptor(path.has_parent_path() ? path.parent_path() : ".", O_PATH | O_DIRECTORY));
  std::string text = fmt::format("/proc/self/fd/{}/{}", folder.get(), path.filename().native());
  return ShortSocketPath{std::move(folder), std::move(text)};
}

}  // namespace drover
