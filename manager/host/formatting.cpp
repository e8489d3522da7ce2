#include "manager/host/formatting.h"

#include "engine/nbd/nbd_client.h"
#include "manager/host/block_devices.h"
#include "manager/host/filesystems.h"
#include "manager/host/mkfs.h"
#include "manager/host/mkfs_remains.h"
#include "sparse/base/size.h"

namespace drover {
namespace {

constexpr Duration kNbdTimeout = std::chrono::seconds{30};
// An NBD request's length has 32 bits.
constexpr std::uint64_t kLayoutWindow = 4 * kGiB - kMiB;
constexpr std::uint64_t kReadWindow = kMiB;

using BlockTest = std::function<bool(std::uint64_t offset, Bytes block)>;
// The blocks that are not zero, in order. Absent if the volume holds data.
using Remains = std::optional<std::vector<Range>>;

// Adds the blocks of `extent` that are not zero to `remains`, and gives false at the first that is data.
Result<bool> add_remains(BlockDevice& volume, Range extent, const BlockTest& is_remains,
                         std::vector<Range>& remains) {
  for (Range rest = extent.blocks_touched(); !rest.empty(); rest.begin += kReadWindow) {
    const Range window = rest.clipped_to(Range::at(rest.begin, kReadWindow));
    const Range inside = window.clipped_to({0, volume.size()});
    std::vector<std::byte> buffer(window.length());
    TRY(volume.run({BlockOperation::kRead, inside, std::span{buffer}.first(inside.length())}));
    for (std::uint64_t offset = window.begin; offset < window.end; offset += kBlockBytes) {
      const Bytes block = Bytes{buffer}.subspan(offset - window.begin, kBlockBytes);
      if (is_all_zero(block)) continue;
      if (!is_remains(offset, block)) return false;
      remains.push_back(Range::at(offset, kBlockBytes).clipped_to(inside));
    }
  }
  return true;
}

// Reads only what the block maps list as data.
Result<Remains> find_remains(const v1::Volume& volume, const BlockTest& is_remains) {
  const auto client = TRY(NbdClient::connect(TRY(endpoint_address(volume)), volume.name(), kNbdTimeout));
  std::vector<Range> remains;
  for (Range rest{0, client->size()}; !rest.empty();) {
    std::vector<Interval> layout;
    TRY(client->run({.operation = BlockOperation::kLayout,
                     .range = rest.clipped_to(Range::at(rest.begin, kLayoutWindow)),
                     .layout = &layout}));
    if (layout.empty()) return fail(ErrorCode::kIo, "its controller does not tell where its data is");
    for (const auto& [range, kind] : layout) {
      if (kind == IntervalKind::kData && !TRY(add_remains(*client, range, is_remains, remains)))
        return Remains{};
    }
    rest.begin = layout.back().range.end;
  }
  return Remains{std::move(remains)};
}

// Finding no filesystem is not enough: its superblock may be damaged, or the data may be of another kind. Nor
// is the manager's flag, which may be from records that were restored.
Result<Remains> find_erasable_content(const MountOrder& order, const std::string& device,
                                      const std::string& found) {
  if (!check_fs_type(found)) return Remains{};
  const std::vector<std::byte> first_block = TRY(read_first_block(device));
  const std::optional<MkfsMarker> marker = MkfsMarker::parse(first_block);
  const bool is_xfs_begun = is_unfinished_xfs(first_block);
  const bool is_flagged = order.volume.formatting();
  if (!found.empty() && !is_flagged && !is_xfs_begun) return Remains{};
  const auto is_remains = [&](std::uint64_t offset, Bytes block) {
    const bool is_of_mkfs =
        (marker && marker->lists(offset, block)) || (is_xfs_begun && is_xfs_metadata(block));
    return (is_of_mkfs || is_flagged) && !shows_use(block);
  };
  return find_remains(order.volume, is_remains).while_doing("look for data in " + order.volume.name());
}

// A copy has its source's size, which may be too small for what its own class would make.
std::string type_to_make(const MountOrder& order) {
  const std::string& wanted = order.wanted_type;
  const bool fits =
      order.volume.data_source().empty() || order.volume.current_size() >= least_bytes_for(wanted);
  return wanted.empty() || (wanted == "xfs" && !fits) ? kDefaultFsType : wanted;
}

Result<std::string> format(const MountOrder& order, const std::string& device,
                           const std::vector<Range>& remains) {
  std::string type = type_to_make(order);
  if (type == "xfs" && order.volume.current_size() < least_bytes_for(type))
    return fail(ErrorCode::kInvalid, "XFS needs at least {}, and {} has {}; expand it, or use ext4",
                format_size(least_bytes_for(type)), order.volume.name(),
                format_size(order.volume.current_size()));
  std::vector<std::string> arguments = TRY(split_arguments(order.mkfs_arguments).while_doing("mkfsParams"));
  if (!order.wanted_type.empty() && order.wanted_type != type) arguments.clear();
  // A reader's device is a scratch export, so the volume itself stays as it is.
  const bool reaches_volume = !order.is_read_only;
  if (reaches_volume) TRY(note_formatting(order, true));
  const Result<void> made = make_filesystem(device, remains, type, arguments);
  // Also after a failure, whose remains show by their content: a flag that stayed would cover later writes.
  const Result<void> noted = reaches_volume ? note_formatting(order, false) : Result<void>{};
  TRY(made);
  TRY(noted);
  return type;
}

}  // namespace

Result<std::string> ensure_filesystem(const MountOrder& order, const std::string& device) {
  const std::string& wanted = order.wanted_type;
  TRY(check_fs_type(wanted));
  std::string found = TRY(probe_content(device));
  if (const Remains remains = TRY(find_erasable_content(order, device, found)))
    return format(order, device, *remains);
  if (found.empty()) {
    return fail(ErrorCode::kRefused,
                "the volume {} has no filesystem, and is not formatted because it holds data",
                order.volume.name());
  }
  if (!check_fs_type(found) || !order.accepts(found, wanted)) {
    return fail(ErrorCode::kRefused, "the volume {} holds {}, not {}", order.volume.name(), found,
                wanted.empty() ? "ext4 or xfs" : wanted);
  }
  if (order.volume.formatting() && !order.is_read_only) TRY(note_formatting(order, false));
  return found;
}

Result<void> note_formatting(const MountOrder& order, bool is_formatting) {
  v1::UpdateVolumeRequest update;
  update.set_formatting(is_formatting);
  // A node that has been given up must not mark what another has written since.
  update.set_ticket(order.ticket);
  TRY(order.manager.patch<v1::Volume>(volume_path(order.volume.name()), update));
  return {};
}

}  // namespace drover
