#include "engine/nbd/nbd_client.h"

#include <climits>
#include <thread>

#include "engine/concurrency/io_scheduler.h"
#include "engine/nbd/client_wire.h"
#include "engine/nbd/nbd_server.h"
#include "engine/nbd/wire.h"
#include "tests/support/expect.h"

namespace drover {
namespace {

// Each write holds up the connection's thread.
struct StallingDevice final : BlockDevice {
  std::function<void()> stall;

  explicit StallingDevice(std::function<void()> wait) : stall{std::move(wait)} {}
  std::uint64_t size() const override { return kMiB; }
  void submit(const BlockRequest& request, Completion done) override {
    if (request.changes_content()) stall();
    done(IoOutcome::applied());
  }
};

TEST(NbdClient, BearsWithALiveServerWhoseWriteIsHeldUpButNotForEver) {
  // The second question on another connection comes after a whole timeout.
  std::atomic<int> connections = 0;
  std::atomic<int> released_at = 3;
  const auto stall = [&] {
    while (connections < released_at) std::this_thread::sleep_for(std::chrono::milliseconds{5});
  };
  const auto open = [&](const std::string& /*name*/) {
    ++connections;
    return std::make_unique<StallingDevice>(stall);
  };
  const auto server = start_nbd_server(must(Listener::on_tcp({"127.0.0.1", 0})), {.open = open});
  const auto client = must(NbdClient::connect({"127.0.0.1", server->port()}, "", std::chrono::seconds{4}));
  std::string block(kBlockBytes, 'x');
  const BlockRequest write{BlockOperation::kWrite, {0, kBlockBytes}, mutable_bytes_of(block)};
  must(client->run(write));
  released_at = INT_MAX;
  EXPECT_TRUE(fails_with(client->run(write), "lost"));
  released_at = 0;
}

// Of a read of 8 bytes at 100, answered with one chunk.
Result<void> read_answered_with(std::uint64_t offset, const std::string& data) {
  auto [server, client] = must(Socket::make_pair());
  ByteWriter chunk;
  chunk.put(nbd::kStructuredReplyMagic)
      .put(nbd::chunk::kDoneFlag)
      .put(nbd::chunk::kData)
      .put(std::uint64_t{1});
  must(server.write(
      chunk.put(static_cast<std::uint32_t>(8 + data.size())).put(offset).put_text(data).bytes()));
  std::string into(8, '\0');
  const BlockRequest request{BlockOperation::kRead, {100, 108}, mutable_bytes_of(into)};
  nbd::BufferedInput input{client};
  nbd::Reply reply;
  TRY(reply.read_body(input, TRY(nbd::read_reply_header(input)), request));
  TRY(reply.outcome(request));
  EXPECT_EQ(into, data);
  return {};
}

TEST(NbdClient, TakesOnlyAReplyThatFillsTheRead) {
  must(read_answered_with(100, "12345678"));
  EXPECT_TRUE(fails_with(read_answered_with(100, "1234"), "left out"));
  EXPECT_TRUE(fails_with(read_answered_with(100, "123456789"), "does not fit"));
  EXPECT_TRUE(fails_with(read_answered_with(104, "12345678"), "does not fit"));
}

TEST(IoScheduler, HoldsCopiesBackOnlyWhileAGuestIsAtWork) {
  IoScheduler guests;
  const IoClassScope copying{IoClass::kBackground};
  EXPECT_EQ(guests.largest_batch(), kMaxContentBytes);
  bool has_yielded = false;
  for (int turn = 0; turn < 1000 && !has_yielded; ++turn) {
    guests.note_guest_request();
    has_yielded = guests.largest_batch() < kMiB;
  }
  EXPECT_TRUE(has_yielded);
  // At a guest's side this would take hours.
  guests.throttle(kTiB);
  EXPECT_EQ(guests.largest_batch(), kMaxContentBytes);
}

}  // namespace
}  // namespace drover
