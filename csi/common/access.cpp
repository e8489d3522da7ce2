#include "csi/common/access.h"

#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {

Result<Access> access_of(const spec::VolumeCapability& capability) {
  using Mode = spec::VolumeCapability::AccessMode;
  const Mode::Mode mode = capability.access_mode().mode();
  if (!capability.has_block() && !capability.has_mount())
    return fail(ErrorCode::kInvalid, "volume_capability: block or mount is required");
  if (mode == Mode::UNKNOWN || !Mode::Mode_IsValid(mode))
    return fail(ErrorCode::kInvalid, "volume_capability: an access mode is required");
  if (mode == Mode::MULTI_NODE_SINGLE_WRITER ||
      (mode == Mode::MULTI_NODE_MULTI_WRITER && capability.has_mount())) {
    return fail(
        ErrorCode::kInvalid, "volume_capability: {} is not supported{}", Mode::Mode_Name(mode),
        capability.has_mount() ? ", since a filesystem that one node writes is damaged for any other" : "");
  }
  TRY(check_fs_type(capability.mount().fs_type()).while_doing("fs_type"));
  return Access{.is_block = capability.has_block(),
                .is_read_only = mode == Mode::SINGLE_NODE_READER_ONLY || mode == Mode::MULTI_NODE_READER_ONLY,
                .spans_nodes = mode == Mode::MULTI_NODE_READER_ONLY || mode == Mode::MULTI_NODE_MULTI_WRITER,
                .allows_one_target = mode == Mode::SINGLE_NODE_SINGLE_WRITER,
                .fs_type = capability.mount().fs_type()};
}

}  // namespace drover
