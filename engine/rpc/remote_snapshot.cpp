#include "engine/rpc/remote_snapshot.h"

#include <algorithm>

#include "sparse/base/hash.h"

namespace drover {
namespace {

constexpr int kStateBits = 2;
constexpr std::uint8_t kStates = 3;

}  // namespace

Result<void> RemoteSnapshot::set_sources(const std::vector<std::string>& urls) {
  std::vector<HostPort> addresses;
  addresses.reserve(urls.size());
  for (const std::string& url : urls) addresses.push_back(TRY(parse_host_port(url)));
  const auto rank = [this](const HostPort& source) {
    return std::pair{source.host != own_.host, checksum64(bytes_of(own_.text() + source.text()))};
  };
  std::ranges::sort(addresses, {}, rank);
  const MutexLock lock{mutex_};
  std::vector<Holder> holders;
  for (const HostPort& address : addresses) {
    const auto known = std::ranges::find(holders_, replica_url(address), &Holder::url);
    holders.push_back(known != holders_.end() ? *known
                                              : Holder{replica_url(address), ReplicaClient{address}});
  }
  holders_ = std::move(holders);
  return {};
}

Result<void> RemoteSnapshot::with_any(const std::function<Result<void>(const ReplicaClient&)>& attempt,
                                      const std::stop_token& stop) {
  MutexLock lock{mutex_};
  const std::vector<Holder> holders = holders_;
  lock.unlock();
  std::string causes;
  for (const auto& [url, client] : holders) {
    Result<void> outcome = attempt(client.until(stop));
    if (outcome || stop.stop_requested()) return outcome;
    const Error& error = outcome.error();
    if (error.code() == ErrorCode::kNoSpace || error.code() == ErrorCode::kInvalid) return outcome;
    const bool is_named = error.code() == ErrorCode::kUnavailable;
    causes += fmt::format("{}{}{}", causes.empty() ? "" : "; ", is_named ? "" : url + ": ", error.message());
    const MutexLock demoting{mutex_};
    if (const auto failed = std::ranges::find(holders_, url, &Holder::url); failed != holders_.end())
      std::rotate(failed, failed + 1, holders_.end());
  }
  return Error{ErrorCode::kUnavailable, causes.empty() ? "no replica of it is known" : causes};
}

Result<void> RemoteSnapshot::read_once(const v1::SnapshotReadRequest& request, MutableBytes into,
                                       const std::stop_token& stop) {
  return with_any(
      [&](const ReplicaClient& source) -> Result<void> {
        const v1::SnapshotData reply = TRY(source.read_snapshot(request));
        const Bytes data = bytes_of(reply.data());
        if (data.size() != into.size() || checksum64(data) != reply.checksum())
          return fail(ErrorCode::kCorrupt, "the data was damaged on its way");
        std::ranges::copy(data, into.begin());
        return {};
      },
      stop);
}

Result<void> RemoteSnapshot::read(std::span<const Range> ranges, MutableBytes into,
                                  const std::stop_token& stop) {
  v1::SnapshotReadRequest request;
  request.set_snapshot_id(id_);
  std::uint64_t asked = 0;
  for (Range rest : ranges) {
    while (!rest.empty()) {
      if (asked == kMaxSnapshotReadBytes) {
        TRY(read_once(request, into.first(asked), stop));
        into = into.subspan(std::exchange(asked, 0));
        request.clear_bounds();
      }
      const std::uint64_t length = std::min(rest.length(), kMaxSnapshotReadBytes - asked);
      request.add_bounds(rest.begin);
      request.add_bounds(rest.begin += length);
      asked += length;
    }
  }
  return read_once(request, into.first(asked), stop);
}

Result<void> read_map_page(const v1::MapPage& page, Range range,
                           const std::function<void(Range, std::uint8_t)>& visit) {
  if (page.extents().empty())
    return fail(ErrorCode::kCorrupt, "the source's map ends early, at {}", range.begin);
  for (const std::uint64_t packed : page.extents()) {
    const std::uint64_t length = packed >> kStateBits;
    const auto state = static_cast<std::uint8_t>(packed ^ length << kStateBits);
    if (length == 0 || length > range.length() || state >= kStates)
      return fail(ErrorCode::kCorrupt, "the source's map has an extent that cannot be, at {}", range.begin);
    visit(Range::at(range.begin, length), state);
    range.begin += length;
  }
  return {};
}

void add_to_map_page(v1::MapPage& page, std::uint64_t length, std::uint8_t state) {
  page.add_extents(length << kStateBits | state);
}

}  // namespace drover
