// This process shakes hands with the front end, and the socket then goes to the kernel by netlink.

#include <fcntl.h>
#include <linux/nbd-netlink.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include <algorithm>
#include <filesystem>
#include <functional>
#include <thread>

#include "engine/device/export_names.h"
#include "engine/nbd/client_handshake.h"
#include "engine/nbd/wire.h"
#include "manager/host/block_devices.h"
#include "sparse/base/text.h"
#include "sparse/base/time.h"
#include "sparse/net/socket.h"

namespace drover {
namespace {

constexpr Duration kFrontEndTimeout = std::chrono::seconds{30};
constexpr Duration kReleaseTimeout = std::chrono::seconds{10};

int note_index(nl_msg* reply, void* index) {
  if (nlattr* found = nlmsg_find_attr(nlmsg_hdr(reply), GENL_HDRLEN, NBD_ATTR_INDEX))
    *static_cast<std::uint32_t*>(index) = nla_get_u32(found);
  return NL_OK;
}

// Gives the index that the kernel answers with, if it does.
Result<std::uint32_t> send_command(std::uint8_t command, const std::function<void(nl_msg*)>& fill) {
  const std::unique_ptr<nl_sock, void (*)(nl_sock*)> socket{nl_socket_alloc(), nl_socket_free};
  const std::unique_ptr<nl_msg, void (*)(nl_msg*)> message{nlmsg_alloc(), nlmsg_free};
  const int family = socket && message && genl_connect(socket.get()) == 0
                         ? genl_ctrl_resolve(socket.get(), NBD_GENL_FAMILY_NAME)
                         : -1;
  if (family < 0) return fail(ErrorCode::kIo, "the kernel's nbd driver does not answer");
  std::uint32_t index = 0;
  nl_socket_modify_cb(socket.get(), NL_CB_VALID, NL_CB_CUSTOM, note_index, &index);
  genlmsg_put(message.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family, 0, 0, command, 0);
  fill(message.get());
  int code = nl_send_auto(socket.get(), message.get());
  if (code >= 0) code = nl_wait_for_ack(socket.get());
  if (code < 0)
    return fail(ErrorCode::kIo, "the kernel's nbd driver refuses: {}; its log says more", nl_geterror(code));
  return index;
}

void name_device(nl_msg* message, const Device& device) {
  const auto index = parse_unsigned(device.path.substr(std::string_view{"/dev/nbd"}.size()));
  nla_put_u32(message, NBD_ATTR_INDEX, static_cast<std::uint32_t>(index.value_or(UINT32_MAX)));
  nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, device.tag.c_str());
}

class KernelNbd final : public DeviceDriver {
 public:
  std::vector<Device> list() const override { return devices_with("nbd", "backend"); }

  Result<Device> attach(const DeviceRequest& request) const override {
    Socket connection = TRY(Socket::connect_to_unix_path(request.socket, kFrontEndTimeout));
    TRY(nbd::greet_server(connection));
    TRY(nbd::choose_plain_export(
        connection, request.is_scratch ? request.volume + "/" + kScratchExport : request.volume));
    const int socket = connection.descriptor();
    ::fcntl(socket, F_SETFL, ::fcntl(socket, F_GETFL) & ~O_NONBLOCK);
    using namespace nbd::export_flag;
    const std::uint64_t flags =
        kHasFlags | kFlush | kFua | kTrim | kWriteZeroes | (request.is_read_only ? kReadOnly : 0);
    const std::uint32_t index = TRY(send_command(NBD_CMD_CONNECT, [&](nl_msg* message) {
      nla_put_u64(message, NBD_ATTR_SIZE_BYTES, request.size);
      nla_put_u64(message, NBD_ATTR_BLOCK_SIZE_BYTES, kDeviceSectorBytes);
      nla_put_u64(message, NBD_ATTR_SERVER_FLAGS, flags);
      // Without one, the requests that a dead front end has taken would never end.
      nla_put_u64(message, NBD_ATTR_TIMEOUT,
                  std::chrono::ceil<std::chrono::seconds>(request.request_timeout).count());
      nla_put_string(message, NBD_ATTR_BACKEND_IDENTIFIER, request.tag.c_str());
      nlattr* sockets = nla_nest_start(message, NBD_ATTR_SOCKETS);
      nlattr* first = nla_nest_start(message, NBD_SOCK_ITEM);
      nla_put_u32(message, NBD_SOCK_FD, socket);
      nla_nest_end(message, first);
      nla_nest_end(message, sockets);
    }));
    Device device{fmt::format("/dev/nbd{}", index), request.tag};
    if (is_attached(device)) return device;
    TRY(detach(device));
    return fail(ErrorCode::kIo, "the kernel's nbd driver is older than Linux 5.14; pass --devices fuse");
  }

  Result<void> resize(const Device& device, std::uint64_t size) const override {
    TRY(send_command(NBD_CMD_RECONFIGURE, [&](nl_msg* message) {
      name_device(message, device);
      nla_put_u64(message, NBD_ATTR_SIZE_BYTES, size);
    }));
    return {};
  }

  Result<void> detach(const Device& device) const override {
    TRY(send_command(NBD_CMD_DISCONNECT, [&device](nl_msg* message) { name_device(message, device); }));
    for (const Clock::time_point deadline = Clock::now() + kReleaseTimeout; is_attached(device);) {
      if (Clock::now() > deadline) return fail(ErrorCode::kRefused, "{} is still open", device.path);
      std::this_thread::sleep_for(std::chrono::milliseconds{10});
    }
    return {};
  }

 private:
  bool is_attached(const Device& device) const {
    return std::ranges::any_of(
        list(), [&device](const Device& each) { return each.path == device.path && each.tag == device.tag; });
  }
};

}  // namespace

bool has_kernel_nbd() {
  // Asking for the netlink family makes the kernel load the module, if it has one.
  const std::unique_ptr<nl_sock, void (*)(nl_sock*)> socket{nl_socket_alloc(), nl_socket_free};
  return socket && genl_connect(socket.get()) == 0 &&
         genl_ctrl_resolve(socket.get(), NBD_GENL_FAMILY_NAME) >= 0;
}

std::unique_ptr<DeviceDriver> make_kernel_nbd() { return std::make_unique<KernelNbd>(); }

}  // namespace drover
