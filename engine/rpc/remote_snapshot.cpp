#include "engine/rpc/remote_snapshot.h"

#include <algorithm>

#include "engine/concurrency/failover.h"
#include "sparse/base/hash.h"
#include "sparse/base/text.h"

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
  const auto is_final = [&stop](const Error& error) { return stop.stop_requested() || is_own_fault(error); };
  return with_failover(holders,
                       [&](const Holder& holder) -> Result<void> {
                         Result<void> outcome = attempt(holder.client.until(stop));
                         if (outcome || is_final(outcome.error())) return outcome;
                         const MutexLock demoting{mutex_};
                         if (const auto failed = std::ranges::find(holders_, holder.url, &Holder::url);
                             failed != holders_.end())
                           std::rotate(failed, failed + 1, holders_.end());
                         // An error of that code names its peer already.
                         if (outcome.error().code() == ErrorCode::kUnavailable) return outcome;
                         return fail(ErrorCode::kUnavailable, "{}: {}", holder.url,
                                     outcome.error().message());
                       },
                       {is_final});
}

Result<v1::LayerInfo> RemoteSnapshot::find(const std::vector<HostPort>& replicas, const std::string& name,
                                           const std::string& id, const std::stop_token& stop) {
  constexpr Duration kAnswerTimeout = std::chrono::seconds{5};
  bool has_silent_replica = false;
  Result<v1::LayerInfo> found =
      with_failover(replicas, [&](const HostPort& replica) -> Result<v1::LayerInfo> {
        const Result<v1::ReplicaInfo> info = ReplicaClient{replica}.until(stop).get(kAnswerTimeout);
        has_silent_replica |= !info && info.error().code() == ErrorCode::kUnavailable;
        if (!info) return info.error();
        const auto layer = std::ranges::find(info->layers(), name, &v1::LayerInfo::name);
        if (layer == info->layers().end() || layer->removed() || (!id.empty() && layer->id() != id))
          return fail(ErrorCode::kNotFound, "snapshot {} not found on {}", quote(name), replica_url(replica));
        if (!layer->id().empty()) return *layer;
        return fail(ErrorCode::kRefused, "snapshot {} was taken by Longhorn, and has no id; take a new one",
                    quote(name));
      });
  return found || !has_silent_replica ? found : Error{ErrorCode::kUnavailable, found.error().message()};
}

Result<void> RemoteSnapshot::map(Range range, std::uint32_t limit,
                                 const std::function<void(Range, std::uint8_t)>& visit,
                                 const std::stop_token& stop) {
  v1::SnapshotMapRequest request;
  request.set_snapshot_id(id_);
  request.set_with_backing(true);
  request.set_begin(range.begin);
  request.set_end(range.end);
  request.set_most_extents(limit);
  return with_any(
      [&](const ReplicaClient& source) -> Result<void> {
        const v1::MapPage page = TRY(source.map_snapshot(request));
        // Checked first, so that a visitor never sees a part of a bad page.
        TRY(read_map_page(page, range, [](Range /*extent*/, std::uint8_t /*state*/) {}));
        return read_map_page(page, range, visit);
      },
      stop);
}

Result<void> RemoteSnapshot::read_once(const v1::SnapshotReadRequest& request, MutableBytes into,
                                       const std::stop_token& stop) {
  return with_any(
      [&](const ReplicaClient& source) -> Result<void> {
        const v1::SnapshotData reply = TRY(source.read_snapshot(request));
        const Bytes data = bytes_of(reply.data());
        if (data.size() != into.size() || checksum64(data) != reply.checksum())
          return fail(ErrorCode::kCorrupt, "the data was damaged on its way");
        copy_bytes(data, into);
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
      return fail(ErrorCode::kCorrupt, "the source's map has an invalid extent at {}", range.begin);
    visit(Range::at(range.begin, length), state);
    range.begin += length;
  }
  return {};
}

void add_to_map_page(v1::MapPage& page, std::uint64_t length, std::uint8_t state) {
  page.add_extents(length << kStateBits | state);
}

}  // namespace drover
