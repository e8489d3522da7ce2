#include "tests/support/content.h"

#include "sparse/transfer/batch.h"

namespace drover {

std::string content_of(Source& source) {
  static thread_local IoQueue queue;
  std::string content(source.offer().size, '\0');
  for (std::uint64_t offset = 0; offset < content.size();) {
    for (const auto& [range, kind] : must(source.layout(offset, {}))) {
      const MutableBytes part = mutable_bytes_of(content).subspan(range.begin, range.length());
      if (kind == IntervalKind::kData) must(source.read({&range, 1}, part, queue));
      offset = range.end;
    }
  }
  return content;
}

std::string content_of(Replica& replica) {
  std::string content(replica.catalog().volume.size, '?');
  must(replica.io.read(0, mutable_bytes_of(content)));
  return content;
}

std::string content_of(Replica& replica, const std::string& snapshot) {
  return content_of(*must(replica.reader.open_snapshot(snapshot, Backing::kTakeIn)));
}

std::string content_of(FileSystem& fs, const std::string& path) {
  return must(read_whole_file(fs, path, kGiB));
}

TreeContent tree_content_of(Replica& replica) {
  TreeContent tree{{kHeadName, content_of(replica)}};
  for (const auto& [layer, entry] : replica.catalog().layers) {
    const std::optional<std::string> snapshot = snapshot_of_layer(layer);
    if (snapshot && !entry.record.removed) tree[*snapshot] = content_of(replica, *snapshot);
  }
  return tree;
}

void put_file(FileSystem& fs, const std::string& path, const std::string& content) {
  must(fs.remove(path));
  const auto file = must(fs.open(path, OpenMode::kCreate));
  must(file->resize(content.size()));
  const Range whole{0, content.size()};
  for (const Range block : cut_at_multiples({&whole, 1}, kBlockBytes)) {
    const Bytes bytes = bytes_of(content).subspan(block.begin, block.length());
    if (!is_all_zero(bytes)) must(file->write(block.begin, bytes));
  }
  must(file->sync());
  must(fs.sync_directory(parent_directory(path)));
}

}  // namespace drover
