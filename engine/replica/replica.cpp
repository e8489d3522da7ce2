#include "engine/replica/replica.h"

#include "engine/concurrency/scheduled_file_system.h"
#include "engine/replica/create_replica.h"
#include "engine/replica/recovery.h"

namespace drover {
namespace {

Result<std::unique_ptr<Replica>> open_existing(FileSystem& fs, const std::string& path,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  auto scheduler = IoScheduler::for_disk(fs, path);
  auto scheduled_fs = make_scheduled_file_system(fs, path, scheduler);
  auto directory = std::make_unique<ReplicaDirectory>(TRY(ReplicaDirectory::open(
      *scheduled_fs, path, {.backing_file = options.backing_file, .reserve_bytes = options.reserve_bytes},
      stop)));
  // A command line from before an expansion is still right.
  if (options.size > directory->volume().size) {
    return fail(ErrorCode::kRefused,
                "its size is {} bytes, not the {} that --size says; `expand` grows a volume",
                directory->volume().size, options.size);
  }
  auto heads = std::make_unique<HeadFiles>(*directory);
  auto chain = TRY(recover_live_chain(*directory, *heads));
  return std::make_unique<Replica>(std::move(scheduler), std::move(scheduled_fs), std::move(directory),
                                   std::move(heads), std::move(chain));
}

}  // namespace

Result<std::unique_ptr<Replica>> Replica::open(FileSystem& fs, const std::string& directory,
                                               const ReplicaOptions& options, const std::stop_token& stop) {
  if (!TRY(holds_replica(fs, directory))) {
    if (options.size == 0) {
      const Error missing = explain_missing_replica(fs, directory);
      if (missing.code() != ErrorCode::kNotFound) return missing;
      return fail(missing.code(), "{}; pass --size to make a new one", missing.message());
    }
    NewReplica replica{options.size};
    if (!options.backing_file.empty()) {
      replica.backing.path = TRY(locate_backing_file(fs, options.backing_file, options.size));
    }
    TRY(create_replica(fs, directory, replica));
  }
  return open_existing(fs, directory, options, stop).while_doing("open the replica " + directory);
}

Replica::Replica(std::shared_ptr<IoScheduler> scheduler, std::unique_ptr<FileSystem> fs,
                 std::unique_ptr<ReplicaDirectory> directory, std::unique_ptr<HeadFiles> heads,
                 std::unique_ptr<LiveChain> chain)
    : scheduler_{std::move(scheduler)},
      fs_{std::move(fs)},
      directory_{std::move(directory)},
      heads_{std::move(heads)},
      io{directory_->watch(), directory_->reserve(), *scheduler_, *signals_},
      membership{directory_->record_file(), directory_->reserve(), signals_->changes},
      layers{*directory_, *heads_, std::move(chain), io, signals_} {
  const auto announce = [signals = signals_] { signals->changes.notify(); };
  directory_->watch().on_loss(announce);
  directory_->record_file().on_doubt(announce);
}

Result<void> Replica::check_sound() {
  TRY(layers.check_sound());
  return rebuild.check_sound();
}

Result<void> Replica::check_files() { return directory_->watch().check(); }

void Replica::set_damage_seen(bool is_seen) {
  if (has_seen_damage_.exchange(is_seen) != is_seen) signals_->changes.notify();
}

}  // namespace drover
