#pragma once

#include <map>
#include <string>

#include "engine/replica/replica.h"
#include "sparse/transfer/source.h"
#include "tests/support/expect.h"

// Whole contents as strings, for comparing. Each throws if the disk fails.
namespace drover {

std::string content_of(Source& source);
std::string content_of(Replica& replica);
std::string content_of(Replica& replica, const std::string& snapshot);
std::string content_of(FileSystem& fs, const std::string& path);

// By snapshot name, with the head as kHeadName.
using TreeContent = std::map<std::string, std::string>;
TreeContent tree_content_of(Replica& replica);

// A durable sparse file, with holes where `content` has blocks of zeros.
void put_file(FileSystem& fs, const std::string& path, const std::string& content);

}  // namespace drover
