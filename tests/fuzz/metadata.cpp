#include <sys/mman.h>

#include "engine/replica/records.h"
#include "sparse/base/fd.h"
#include "tests/fuzz/fuzz.h"

namespace drover {
namespace {

std::string file_with(Bytes content) {
  static const Fd file{::memfd_create("record", 0)};
  CHECK(::ftruncate(file.get(), 0) == 0 &&
        ::pwrite(file.get(), content.data(), content.size(), 0) == std::ssize(content));
  return fmt::format("/proc/self/fd/{}", file.get());
}

}  // namespace

void fuzz(Bytes input) {
  FileSystem& fs = real_file_system();
  const std::string path = file_with(input);
  std::ignore = read_resume_record(fs, path);
  Result<LayerRecord> layer = read_layer_record(fs, path);
  if (Result<VolumeRecord> volume = read_volume_record(fs, path)) {
    volume->format_version = kNewestFormat;
    const Result<VolumeRecord> again = read_volume_record(fs, file_with(bytes_of(encode_record(*volume))));
    CHECK(again && !again->fails_checksum);
  }
  if (!layer) return;
  layer->fails_checksum = false;
  const Result<LayerRecord> again =
      read_layer_record(fs, file_with(bytes_of(encode_record(*layer, "layer"))));
  CHECK(again && *again == *layer);
}

}  // namespace drover
