#include "engine/nbd/client_wire.h"
#include "engine/nbd/handshake.h"
#include "engine/nbd/request_memory.h"
#include "engine/nbd/transmission.h"
#include "tests/fuzz/fuzz.h"

namespace drover {
namespace {

// It checks what the server promises a device.
class CheckingDevice final : public BlockDevice {
 public:
  std::uint64_t size() const override { return 64 * kKiB + 512; }
  void submit(const BlockRequest& request, Completion done) override {
    CHECK(request.range.begin <= request.range.end && request.range.end <= size());
    if (request.operation == BlockOperation::kRead || request.operation == BlockOperation::kWrite)
      CHECK(request.data.size() == request.range.length());
    if (request.operation == BlockOperation::kRead) fill_with_zeros(request.data);
    if (request.operation == BlockOperation::kLayout)
      request.layout->push_back({request.range, IntervalKind::kData});
    done(IoOutcome::applied());
  }
};

// As the client would, of each kind of request in turn.
void read_as_replies(Socket& socket) {
  nbd::BufferedInput input{socket};
  std::vector<std::byte> data(16);
  for (auto header = nbd::read_reply_header(input); header; header = nbd::read_reply_header(input)) {
    std::vector<Interval> layout;
    const BlockRequest request{static_cast<BlockOperation>(header->cookie % 6), {512, 528}, data, &layout};
    if (!nbd::Reply{}.read_body(input, *header, request)) return;
    CHECK(layout.empty() || layout.back().range.end <= request.range.end);
  }
}

}  // namespace

void fuzz(Bytes input) {
  auto ends = Socket::make_pair().take();
  const std::jthread client{play_client, std::ref(ends.first), input};
  const NbdExport exported{"db",
                           [](const std::string& /*name*/) { return std::make_unique<CheckingDevice>(); }};
  if (text_of(input).starts_with("f")) {  // As the magic number of a structured reply does.
    read_as_replies(ends.second);
  } else if (const auto session = nbd::negotiate(ends.second, exported); session && session->device) {
    std::ignore = nbd::serve_requests(ends.second, *session, guest_memory(), std::chrono::seconds{2});
  }
  ends.second.interrupt();
}

}  // namespace drover
