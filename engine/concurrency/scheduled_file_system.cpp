#include "engine/concurrency/scheduled_file_system.h"

namespace drover {
namespace {

class ScheduledFile final : public File {
 public:
  ScheduledFile(std::unique_ptr<File> file, std::shared_ptr<IoScheduler> scheduler)
      : file_{std::move(file)}, scheduler_{std::move(scheduler)} {}

  const std::string& path() const override { return file_->path(); }
  bool read_if_cached(std::uint64_t offset, MutableBytes into) override {
    return file_->read_if_cached(offset, into);
  }
  int direct_descriptor() override { return file_->direct_descriptor(); }
  bool reports_holes() override { return file_->reports_holes(); }
  Writers writers() override { return file_->writers(); }
  IoAdmission* admission() override { return scheduler_.get(); }

  Result<void> share_blocks(File& donor, Range range) override {
    const auto* scheduled = dynamic_cast<const ScheduledFile*>(&donor);
    const IoAdmission::Slot slot{*scheduler_};
    return file_->share_blocks(scheduled != nullptr ? *scheduled->file_ : donor, range);
  }
  Result<FileInfo> info() override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->info();
  }
  Result<void> read(std::uint64_t offset, MutableBytes into) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->read(offset, into);
  }
  Result<void> write(std::uint64_t offset, Bytes data) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->write(offset, data);
  }
  Result<void> write_durably(std::uint64_t offset, Bytes data) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->write_durably(offset, data);
  }
  void start_writeback() override {
    const IoAdmission::Slot slot{*scheduler_};
    file_->start_writeback();
  }

  Result<void> punch(Range range) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->punch(range);
  }
  Result<void> discard(Range range) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->discard(range);
  }
  Result<void> reserve(Range range) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->reserve(range);
  }
  Result<void> resize(std::uint64_t size) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->resize(size);
  }
  Result<void> sync() override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->sync();
  }
  Result<std::vector<Range>> allocated(Range within, std::size_t limit, Reserved reserved) override {
    const IoAdmission::Slot slot{*scheduler_};
    return file_->allocated(within, limit, reserved);
  }

 private:
  const std::unique_ptr<File> file_;
  const std::shared_ptr<IoScheduler> scheduler_;
};

class ScheduledFileSystem final : public FileSystem {
 public:
  ScheduledFileSystem(FileSystem& fs, std::string directory, std::shared_ptr<IoScheduler> scheduler)
      : fs_{fs}, directory_{std::move(directory)}, scheduler_{std::move(scheduler)} {}

  Result<std::unique_ptr<File>> open(const std::string& path, OpenMode mode) override {
    const auto scheduler = path.starts_with(directory_) ? scheduler_ : IoScheduler::for_disk(fs_, path);
    const IoAdmission::Slot slot{*scheduler};
    return std::make_unique<ScheduledFile>(TRY(fs_.open(path, mode)), scheduler);
  }
  Result<std::unique_ptr<FileLock>> lock(const std::string& path, LockMode mode) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.lock(path, mode);
  }
  Result<bool> exists(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.exists(path);
  }
  Result<std::vector<std::string>> list(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.list(path);
  }
  bool may_share_blocks(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.may_share_blocks(path);
  }
  Result<void> rename(const std::string& from, const std::string& to) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.rename(from, to);
  }
  Result<void> link(const std::string& existing, const std::string& added) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.link(existing, added);
  }
  Result<void> remove(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.remove(path);
  }
  Result<void> make_directory(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.make_directory(path);
  }
  Result<void> sync_directory(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.sync_directory(path);
  }
  Result<PathStatus> status(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.status(path);
  }
  Result<std::uint64_t> free_bytes(const std::string& path) override {
    const IoAdmission::Slot slot{*scheduler_};
    return fs_.free_bytes(path);
  }

 private:
  FileSystem& fs_;
  const std::string directory_;
  const std::shared_ptr<IoScheduler> scheduler_;
};

}  // namespace

std::unique_ptr<FileSystem> make_scheduled_file_system(FileSystem& fs, std::string directory,
                                                       std::shared_ptr<IoScheduler> scheduler) {
  return std::make_unique<ScheduledFileSystem>(fs, std::move(directory), std::move(scheduler));
}

}  // namespace drover
