#include "manager/node/image_store.h"

#include "manager/messages/json.h"
#include "manager/node/download.h"
#include "manager/node/image_file.h"
#include "sparse/base/log.h"
#include "sparse/base/text.h"
#include "sparse/protocol/receiver.h"
#include "sparse/protocol/sync_content.h"
#include "sparse/transfer/file_sink.h"
#include "sparse/transfer/file_source.h"

namespace drover {
namespace {

constexpr std::uint64_t kMaxFactsBytes = 4096;

Result<v1::ImageFacts> read_facts(const std::string& path) {
  v1::ImageFacts facts;
  TRY(from_json(TRY(read_whole_file(real_file_system(), path, kMaxFactsBytes)), facts,
                UnknownFields::kIgnore));
  return facts;
}

std::uint64_t allocated_bytes_of(const std::string& path) {
  const auto file = real_file_system().open(path, OpenMode::kRead);
  const Result<FileInfo> info = file ? (*file)->info() : file.error();
  return info ? info->allocated_bytes : 0;
}

}  // namespace

ImageStore::ImageStore(std::string directory, std::string host, std::function<void()> on_change)
    : directory_{std::move(directory) + "/"}, host_{std::move(host)}, on_change_{std::move(on_change)} {}

// A job looks its entry up as it ends.
ImageStore::~ImageStore() {
  for (const auto& [name, entry] : entries_) {
    if (entry.job) entry.job->cancel();
  }
}

Result<void> ImageStore::open() {
  FileSystem& fs = real_file_system();
  TRY(make_directories(fs, directory_));
  for (const std::string& file : TRY(fs.list(directory_))) {
    const bool is_scratch = file.ends_with(".part") || file.ends_with(".part.raw") ||
                            file.ends_with(incomplete_marker_of(".part"));
    if (is_scratch) TRY(fs.remove(directory_ + file));
    const std::string name = file.substr(0, file.rfind('.'));
    if (!file.ends_with(".json") || !TRY(fs.exists(path_of(name)))) continue;
    const Result<v1::ImageFacts> facts = read_facts(directory_ + file);
    v1::ImageCopy& copy = entries_[name].copy;
    copy.set_state(facts ? v1::ImageCopy::READY : v1::ImageCopy::FAILED);
    if (facts) *copy.mutable_facts() = *facts;
    if (facts) copy.set_allocated_bytes(allocated_bytes_of(path_of(name)));
    if (!facts) copy.set_error(printable(facts.error().message()));
  }
  return {};
}

void ImageStore::amend(const std::string& name, const std::function<void(v1::ImageCopy&)>& change) {
  {
    const std::scoped_lock lock{mutex_};
    change(entries_.at(name).copy);
  }
  on_change_();
}

Result<void> ImageStore::receive(const v1::ImagePrepareRequest& request, const std::string& path, Job& job,
                                 const std::stop_token& stop) {
  const auto sink = TRY(open_file_sink(real_file_system(), path));
  Receiver receiver{TRY(Listener::on_tcp({host_, 0})),
                    *sink,
                    {.token = request.token(),
                     .opening_timeout = kDefaultReceiveTimeout,
                     .on_progress = job.progress_handler()}};
  amend(request.name(),
        [&](v1::ImageCopy& copy) { copy.set_receiver(HostPort{host_, receiver.port()}.text()); });
  Result<void> received = receiver.wait(stop);
  amend(request.name(), &v1::ImageCopy::clear_receiver);
  return received;
}

Result<v1::ImageFacts> ImageStore::fetch(const v1::ImagePrepareRequest& request, Job& job,
                                         const std::stop_token& stop) {
  FileSystem& fs = real_file_system();
  const std::string stem = directory_ + request.name();
  TRY(remove_files(request.name()));
  if (request.url().empty()) {
    TRY(receive(request, stem + ".part", job, stop));
  } else {
    TRY(download(request.url(), *TRY(fs.open(stem + ".part", OpenMode::kCreate)), job.progress_handler(),
                 stop));
  }
  v1::ImageFacts facts = TRY(take_in_image(stem + ".part", stem + ".part.raw", request.expected(), stop));
  TRY(fs.remove(stem + ".part"));
  TRY(replace_file(fs, stem + ".json", to_json(facts)));
  TRY(fs.rename(stem + ".part.raw", path_of(request.name())));
  TRY(fs.sync_directory(directory_));
  return facts;
}

Result<void> ImageStore::prepare(const v1::ImagePrepareRequest& request) {
  if (request.url().empty() && request.token().empty())
    return fail(ErrorCode::kInvalid, "a URL or a token is required");
  const std::scoped_lock lock{change_mutex_, mutex_};
  if (entries_.contains(request.name())) return {};
  entries_[request.name()].job =
      std::make_unique<Job>("image", [this, request](Job& job, const std::stop_token& stop) {
        const Result<v1::ImageFacts> facts = fetch(request, job, stop);
        if (!facts) log_if_failed(remove_files(request.name()));
        amend(request.name(), [&](v1::ImageCopy& copy) {
          if (facts) copy.set_allocated_bytes(allocated_bytes_of(path_of(request.name())));
          copy.set_state(facts ? v1::ImageCopy::READY : v1::ImageCopy::FAILED);
          if (facts) *copy.mutable_facts() = *facts;
          if (!facts) copy.set_error(printable(facts.error().message()));
        });
        return Result<void>{};
      });
  return {};
}

Result<void> ImageStore::send(const v1::ImageSendRequest& request, const std::stop_token& stop) const {
  const auto source = TRY(open_file_source(real_file_system(), path_of(request.name())));
  TRY(sync_content(*source, TRY(parse_host_port(request.receiver())), {.token = request.token()}, stop));
  return {};
}

Result<void> ImageStore::remove_files(const std::string& name) const {
  FileSystem& fs = real_file_system();
  const std::string stem = directory_ + name;
  for (const std::string& path : {path_of(name), stem + ".json", stem + ".part", stem + ".part.raw",
                                  incomplete_marker_of(stem + ".part")})
    TRY(fs.remove(path));
  return fs.sync_directory(directory_);
}

Result<void> ImageStore::remove(const std::string& name) {
  const std::scoped_lock changing{change_mutex_};
  std::unique_lock lock{mutex_};
  const auto found = entries_.find(name);
  if (found == entries_.end()) return {};
  lock.unlock();
  if (found->second.job) found->second.job->cancel();
  TRY(remove_files(name));
  lock.lock();
  entries_.erase(found);
  return {};
}

std::map<std::string, v1::ImageCopy> ImageStore::list() {
  const std::scoped_lock lock{mutex_};
  std::map<std::string, v1::ImageCopy> listed;
  for (const auto& [name, entry] : entries_) {
    v1::ImageCopy& copy = listed[name] = entry.copy;
    const Progress progress = entry.job ? entry.job->status().progress : Progress{};
    copy.set_bytes_done(progress.done);
    copy.set_bytes_total(progress.total);
  }
  return listed;
}

}  // namespace drover
