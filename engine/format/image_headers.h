#pragma once

#include "sparse/disk/file.h"

// What has to be known of an image before qemu-img may open it. An error names any file that it refers to.
namespace drover {

inline constexpr std::string_view kQcow2Magic = "QFI\xfb";
inline constexpr std::string_view kVmdkMagic = "KDMV";
inline constexpr std::string_view kVmdkDescriptorMagic = "# Disk DescriptorFile";
inline constexpr std::string_view kVhdxMagic = "vhdxfile";
inline constexpr std::uint64_t kQcow2ExternalDataFileBit = 1 << 2;

// Gives the size that a guest sees.
Result<std::uint64_t> inspect_qcow2(File& file);
Result<void> check_vmdk_stands_alone(File& file);

}  // namespace drover
