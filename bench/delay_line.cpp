// delay-line NEAR FAR MILLISECONDS: makes two TUN devices, and passes each packet from one to the other after
// that delay, for kernels without netem. It prints "ready", and ends when its input does.

#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <array>
#include <deque>
#include <iostream>
#include <vector>

#include "sparse/base/fd.h"
#include "sparse/base/time.h"

namespace drover {
namespace {

constexpr std::size_t kLargestPacket = 65536;
constexpr int kPacketsPerTurn = 16;

Fd make_device(const std::string& name) {
  Fd device{::open("/dev/net/tun", O_RDWR | O_NONBLOCK)};
  ifreq request{};
  name.copy(request.ifr_name, IFNAMSIZ - 1);
  request.ifr_flags = IFF_TUN | IFF_NO_PI;
  CHECK(device && ::ioctl(device.get(), TUNSETIFF, &request) == 0);
  return device;
}

class Line {
 public:
  explicit Line(Duration delay) : delay_{delay} {}

  void take(int from, int to) {
    for (int count = 0; count < kPacketsPerTurn; ++count) {
      if (spare_.empty()) spare_.emplace_back(kLargestPacket);
      const ssize_t length = ::read(from, spare_.back().data(), kLargestPacket);
      if (length <= 0) return;
      travelling_.push_back({Clock::now() + delay_, to, std::move(spare_.back()), length});
      spare_.pop_back();
    }
  }

  // Gives the time until the next packet is due.
  Duration deliver() {
    for (; !travelling_.empty() && travelling_.front().due <= Clock::now(); travelling_.pop_front()) {
      Packet& packet = travelling_.front();
      std::ignore = ::write(packet.to, packet.bytes.data(), packet.length);
      spare_.push_back(std::move(packet.bytes));
    }
    if (travelling_.empty()) return std::chrono::milliseconds{500};
    return std::max(travelling_.front().due - Clock::now(), Duration::zero());
  }

 private:
  struct Packet {
    Clock::time_point due;
    int to;
    std::vector<char> bytes;
    ssize_t length;
  };

  const Duration delay_;
  std::deque<Packet> travelling_;
  std::vector<std::vector<char>> spare_;
};

void run(const Fd& near, const Fd& far, Duration delay) {
  std::cout << "ready\n" << std::flush;
  Line line{delay};
  std::array<pollfd, 3> watched{{{STDIN_FILENO, POLLIN}, {near.get(), POLLIN}, {far.get(), POLLIN}}};
  while (watched[0].revents == 0) {
    const timespec wait{0, std::chrono::nanoseconds{line.deliver()}.count()};
    ::ppoll(watched.data(), watched.size(), &wait, nullptr);
    if (watched[1].revents != 0) line.take(near.get(), far.get());
    if (watched[2].revents != 0) line.take(far.get(), near.get());
  }
}

}  // namespace
}  // namespace drover

int main(int argc, char** argv) {
  CHECK(argc == 4);
  drover::run(drover::make_device(argv[1]), drover::make_device(argv[2]),
              std::chrono::milliseconds{std::stoi(argv[3])});
}
