#include "manager/host/mount_options.h"

#include <algorithm>
#include <array>

namespace drover {
namespace {

using namespace std::string_view_literals;

// Each also with "no" in front.
constexpr std::array kSwitches{"atime"sv,    "dev"sv,         "diratime"sv, "discard"sv,  "exec"sv,
                               "grpid"sv,    "iversion"sv,    "lazytime"sv, "mand"sv,     "quota"sv,
                               "relatime"sv, "strictatime"sv, "suid"sv,     "symfollow"sv};
constexpr std::array kOthers{"async"sv,     "context"sv,  "defaults"sv, "defcontext"sv, "dirsync"sv,
                             "fscontext"sv, "grpquota"sv, "loud"sv,     "ro"sv,         "rootcontext"sv,
                             "rw"sv,        "silent"sv,   "sync"sv,     "usrquota"sv};

bool is_portable(std::string_view name) {
  return std::ranges::count(kOthers, name) > 0 ||
         std::ranges::count(kSwitches, name.substr(name.starts_with("no") ? 2 : 0)) > 0;
}

// An SELinux context has commas inside quotes.
std::vector<std::string> split_options(const std::string& flag) {
  std::vector<std::string> options(1);
  bool is_quoted = false;
  for (const char each : flag) {
    if (each == '"') is_quoted = !is_quoted;
    if (each == ',' && !is_quoted) {
      options.emplace_back();
    } else {
      options.back() += each;
    }
  }
  std::erase(options, "");
  return options;
}

}  // namespace

SortedMountOptions sort_mount_options(const std::vector<std::string>& flags) {
  SortedMountOptions sorted;
  for (const std::string& flag : flags) {
    for (const std::string& option : split_options(flag)) {
      const std::string name = option.substr(0, option.find('='));
      is_portable(name) ? sorted.portable.push_back(option) : sorted.other_names.push_back(name);
    }
  }
  return sorted;
}

}  // namespace drover
