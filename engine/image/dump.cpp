#include "engine/image/dump.h"

#include <filesystem>

#include "engine/image/output_file.h"
#include "engine/layer/chain_source.h"
#include "engine/replica/replica_directory.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/local_copy.h"

namespace drover {
namespace {

namespace stdfs = std::filesystem;

Result<void> check_output(const DumpRequest& request, const std::string& backing_path) {
  std::error_code error;
  const stdfs::path output = stdfs::weakly_canonical(request.output, error);
  if (error) return fail_errno(error.value(), "find {}", request.output);
  if (stdfs::equivalent(parent_directory(output), request.directory, error)) {
    return fail(ErrorCode::kInvalid, "the output may not lie in the replica's own directory");
  }
  if (stdfs::equivalent(output, backing_path, error)) {
    return fail(ErrorCode::kInvalid, "the output may not be the replica's backing file");
  }
  return {};
}

Result<void> dump(const DumpRequest& request, const std::stop_token& stop,
                  const ProgressHandler& on_progress) {
  FileSystem& fs = real_file_system();
  const DirectoryOptions options{.lock = LockMode::kShared,
                                 .backing_file = request.backing_file,
                                 .scratch_file = scratch_file_for(request.output),
                                 .ignore_checksums = request.ignore_checksums,
                                 .if_longhorn_may_run = IfUnsure::kProceed};
  const auto directory = TRY(ReplicaDirectory::open(fs, request.directory, options, stop));
  const Catalog& catalog = directory.catalog();
  TRY(catalog.check_complete());
  const bool is_head = request.snapshot.empty() || request.snapshot == kHeadName;
  const std::string layer = is_head ? catalog.volume.head : TRY(catalog.find_snapshot(request.snapshot));
  const auto source = make_chain_source(TRY(directory.view_at(layer)), Backing::kTakeIn, "");
  TRY(check_output(request, directory.backing().record.path));
  return write_output_file(request.output, [&](const std::string& path) -> Result<void> {
    TRY(copy_content(*source, *TRY(open_file_sink(fs, path)), stop, on_progress));
    // It may have been started meanwhile.
    return check_longhorn_has_stopped(fs, request.directory, catalog, IfUnsure::kProceed);
  });
}

}  // namespace

Result<void> dump_replica(const DumpRequest& request, const std::stop_token& stop,
                          const ProgressHandler& on_progress) {
  return dump(request, stop, on_progress).while_doing("dump " + request.directory);
}

}  // namespace drover
