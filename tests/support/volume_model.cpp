#include "tests/support/volume_model.h"

#include <algorithm>

#include "engine/replica/create_replica.h"

namespace drover {

void VolumeModel::write(std::uint64_t offset, const std::string& data) {
  for (std::uint64_t at = round_down(offset, kSectorBytes); at < offset + data.size(); at += kSectorBytes) {
    earlier_versions_[at].insert(content_.substr(at, kSectorBytes));
  }
  content_.replace(offset, data.size(), data);
  write_over_failed_versions(offset, data);
}

// A write to part of a sector keeps the rest of it, which a failed write may have changed.
void VolumeModel::write_over_failed_versions(std::uint64_t offset, const std::string& data) {
  const std::uint64_t end = offset + data.size();
  for (auto& [at, versions] : failed_versions_) {
    const std::uint64_t from = std::max(at, offset);
    const std::uint64_t to = std::min(at + kSectorBytes, end);
    if (from >= to) continue;
    for (std::string version : std::set{versions}) {
      versions.insert(version.replace(from - at, to - from, data, from - offset, to - from));
      earlier_versions_[at].insert(version);
    }
  }
}

void VolumeModel::write_in_vain(std::uint64_t offset, const std::string& data) {
  const std::string before = content_.substr(offset, data.size());
  write(offset, data);
  for (std::uint64_t at = round_down(offset, kSectorBytes); at < offset + data.size(); at += kSectorBytes) {
    failed_versions_[at].insert(content_.substr(at, kSectorBytes));
    earlier_versions_[at].insert(content_.substr(at, kSectorBytes));
  }
  content_.replace(offset, before.size(), before);
}

void VolumeModel::flush() {
  earlier_versions_.clear();
  failed_versions_.clear();
}

testing::AssertionResult VolumeModel::settle_on(const std::string& seen) {
  if (seen.size() != size()) return same_bytes(seen, content_);
  for (std::uint64_t at = 0; at < size(); at += kSectorBytes) {
    if (seen.compare(at, kSectorBytes, content_, at, kSectorBytes) == 0) continue;
    const std::string sector = seen.substr(at, kSectorBytes);
    if (!earlier_versions_[at].contains(sector)) {
      return testing::AssertionFailure() << "the sector at " << at << " is no version since the last flush";
    }
    write(at, sector);
  }
  return testing::AssertionSuccess();
}

testing::AssertionResult same_bytes(const std::string& actual, const std::string& expected) {
  if (actual == expected) return testing::AssertionSuccess();
  return testing::AssertionFailure() << actual.size() << " bytes and the expected " << expected.size()
                                     << " differ at "
                                     << std::ranges::mismatch(actual, expected).in1 - actual.begin();
}

}  // namespace drover
