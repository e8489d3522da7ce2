#pragma once

#include "manager/host/block_devices.h"

namespace drover {

// Each has the path of its file as its tag.
std::vector<Device> loop_devices();
// With direct I/O where the file allows. A size of zero is the whole file.
Result<std::string> attach_loop(const std::string& file, std::uint64_t size, bool is_read_only);
// Zero takes whatever size the file now has.
Result<void> resize_loop(const std::string& device, std::uint64_t size);
// Returns once it has let go of its file, which waits for whoever has it open.
Result<void> detach_loop(const std::string& device);

}  // namespace drover
