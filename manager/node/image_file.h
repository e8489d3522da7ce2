#pragma once

#include <stop_token>
#include <string>

#include "proto/node.pb.h"
#include "sparse/base/result.h"

namespace drover {

// As sha256sum prints it.
Result<std::string> sha256_of_file(const std::string& path, const std::stop_token& stop);

// Checks a file that has just arrived against what is `expected`, and leaves its content at `raw`, synced.
// With a digest it is another node's raw copy; without, it is a user's file, of any format.
Result<v1::ImageFacts> take_in_image(const std::string& arrived, const std::string& raw,
                                     const v1::ImageFacts& expected, const std::stop_token& stop);

}  // namespace drover
