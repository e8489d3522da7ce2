#include "engine/image/dump.h"

#include <filesystem>

#include "engine/layer/chain_source.h"
#include "engine/replica/replica_directory.h"
#include "sparse/base/log.h"
#include "sparse/base/random.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

std::string temporary_file_in(const std::string& directory) {
  return fmt::format("{}/drover-dump-{:016x}.tmp", directory, random_number());
}

Result<std::string> resolve_output(const DumpRequest& request, const std::string& backing_path) {
  std::error_code error;
  const stdfs::path output = stdfs::weakly_canonical(request.output, error);
  if (error) return fail_errno(error.value(), "find {}", request.output);
  if (stdfs::equivalent(parent_directory(output), request.directory, error)) {
    return fail(ErrorCode::kInvalid, "the output may not lie in the replica's own directory");
  }
  if (stdfs::equivalent(output, backing_path, error)) {
    return fail(ErrorCode::kInvalid, "the output may not be the replica's backing file");
  }
  return output.string();
}

Result<void> write_and_rename(FileSystem& fs, Source& source, const std::string& draft,
                              const std::string& output, const std::stop_token& stop,
                              const ProgressHandler& on_progress) {
  TRY(fs.open(draft, OpenMode::kCreate));
  // A file that it replaces may have been private.
  std::error_code error;
  if (const stdfs::file_status replaced = stdfs::status(output, error); !error) {
    stdfs::permissions(draft, replaced.permissions(), error);
  }
  TRY(copy_content(source, *TRY(open_file_sink(fs, draft)), stop, on_progress));
  TRY(fs.rename(draft, output));
  TRY(fs.remove(incomplete_marker_of(output)));
  return fs.sync_directory(parent_directory(output));
}

Result<void> write_output(FileSystem& fs, Source& source, const std::string& output,
                          const std::stop_token& stop, const ProgressHandler& on_progress) {
  const auto existing = TRY(open_file_sink(fs, output));  // Refuses what we may not, or cannot, replace.
  if (std::error_code error; stdfs::is_block_file(output, error)) {
    return copy_content(source, *existing, stop, on_progress);
  }
  const std::string draft = temporary_file_in(parent_directory(output));
  auto written = write_and_rename(fs, source, draft, output, stop, on_progress);
  if (!written) {
    log_if_failed(fs.remove(draft));
    log_if_failed(fs.remove(incomplete_marker_of(draft)));
  }
  return written;
}

Result<void> dump(const DumpRequest& request, const std::stop_token& stop,
                  const ProgressHandler& on_progress) {
  FileSystem& fs = real_file_system();
  std::error_code error;
  const std::string scratch =
      stdfs::is_block_file(request.output, error) ? "/var/tmp" : parent_directory(request.output);
  const DirectoryOptions options{LockMode::kShared, request.backing_file, temporary_file_in(scratch),
                                 request.ignore_checksums};
  const auto directory = TRY(ReplicaDirectory::open(fs, request.directory, options, stop));
  const Catalog& catalog = directory.catalog();
  TRY(catalog.check_complete());
  const bool is_head = request.snapshot.empty() || request.snapshot == kHeadName;
  const std::string layer = is_head ? catalog.volume.head : TRY(catalog.find_snapshot(request.snapshot));
  const auto source = make_chain_source(TRY(directory.view_at(layer)), Backing::kTakeIn, "");
  return write_output(fs, *source, TRY(resolve_output(request, directory.backing().record.path)), stop,
                      on_progress);
}

}  // namespace

Result<void> dump_replica(const DumpRequest& request, const std::stop_token& stop,
                          const ProgressHandler& on_progress) {
  return dump(request, stop, on_progress).while_doing("dump " + request.directory);
}

}  // namespace drover
