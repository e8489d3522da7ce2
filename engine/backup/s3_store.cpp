// A bucket as an object store: what S3's answers mean, and when to try again.

#include <pugixml.hpp>

#include <ctime>

#include "engine/backup/object_store.h"
#include "engine/backup/s3_exchange.h"
#include "sparse/base/backoff.h"
#include "sparse/base/mutex.h"
#include "sparse/base/random.h"
#include "sparse/base/range.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr Duration kFirstPause = std::chrono::milliseconds{50};
constexpr Duration kLongestPause = std::chrono::seconds{4};
constexpr Duration kMinSilence = std::chrono::seconds{5};
constexpr std::uint64_t kMaxPageBytes = 16 * kMiB;
constexpr std::uint64_t kMaxReceiptBytes = 64 * kKiB;

ErrorCode code_for(long status, std::string_view name) {
  if (name == "NoSuchKey") return ErrorCode::kNotFound;
  if (name == "InvalidObjectState") return ErrorCode::kCorrupt;
  if (status == 412) return ErrorCode::kExists;
  if (status == 501 || name == "NotImplemented") return ErrorCode::kUnsupported;
  // A proxy says that while the service behind it restarts.
  if (status == 404 && name.empty()) return ErrorCode::kUnavailable;
  if (name == "QuotaExceeded" || status == 507) return ErrorCode::kNoSpace;
  // The last three: the body was damaged on its way.
  for (const char* passing : {"RequestTimeout", "OperationAborted", "ConditionalRequestConflict",
                              "XAmzContentSHA256Mismatch", "BadDigest", "IncompleteBody"}) {
    if (name == passing) return ErrorCode::kUnavailable;
  }
  if (status == 408 || status == 429 || status >= 500) return ErrorCode::kUnavailable;
  return status == 401 || status == 403 || name.ends_with("Token") ? ErrorCode::kDenied : ErrorCode::kRefused;
}

// Where the bucket is, if the answer says that it is elsewhere.
std::string redirection_in(const S3Reply& reply, const pugi::xml_node& error,
                           const std::string& signed_region) {
  const auto header = reply.headers.find("x-amz-bucket-region");
  const std::string region = header == reply.headers.end() ? error.child_value("Region") : header->second;
  const std::string endpoint = error.child_value("Endpoint");
  std::string text;
  if (!region.empty() && region != signed_region)
    text = fmt::format(" (the bucket is in the region {0:.40}: name it as s3://BUCKET@{0:.40}/PATH)",
                       printable(region));
  if (!endpoint.empty()) text += fmt::format(" (its endpoint is {:.200})", printable(endpoint));
  return text;
}

// Not all of it: the rest may repeat the request's token.
Error error_in(const S3Reply& reply, const std::string& signed_region) {
  pugi::xml_document document;
  document.load_buffer(reply.body.data(), reply.body.size());
  const std::string name = document.child("Error").child_value("Code");
  std::string meaning = document.child("Error").child_value("Message");
  if (name == "NoSuchBucket") meaning = "the bucket does not exist";
  if (name == "SignatureDoesNotMatch" || name == "InvalidAccessKeyId") meaning = "the credentials are wrong";
  if (name == "InvalidObjectState") meaning = "it is archived, and has to be restored in S3 first";
  return fail(code_for(reply.status, name), "HTTP {}{}{:.80}{}{:.300}{}", reply.status,
              name.empty() ? "" : " ", printable(name), meaning.empty() ? "" : ": ", printable(meaning),
              redirection_in(reply, document.child("Error"), signed_region));
}

StorageTier tier_of(std::string_view storage_class) {
  if (storage_class == "GLACIER" || storage_class == "DEEP_ARCHIVE") return StorageTier::kArchived;
  return storage_class == "INTELLIGENT_TIERING" ? StorageTier::kUnknown : StorageTier::kOnline;
}

Result<std::chrono::sys_seconds> parse_time(const char* text) {
  std::tm parts{};
  if (::strptime(text, "%Y-%m-%dT%H:%M:%S", &parts) == nullptr)
    return fail(ErrorCode::kCorrupt, "{} is not a time", quote(text));
  return std::chrono::sys_seconds{std::chrono::seconds{::timegm(&parts)}};
}

class S3Store final : public ObjectStore {
 public:
  S3Store(const BackupTarget& target, S3Access access, Duration timeout)
      : target_{target},
        prefix_{target.path.empty() ? "" : target.path + "/"},
        retry_timeout_{timeout},
        exchange_{exchange_for(std::move(access))} {}

  std::string url_of(const std::string& key) const override {
    return fmt::format("s3://{}/{}{}", target_.bucket, prefix_, printable(key));
  }

  Result<void> put(const std::string& key, Bytes content, const std::stop_token& stop) override {
    TRY(perform({"PUT", resource_of(key), content, kMaxReceiptBytes}, stop)
            .while_doing("write " + url_of(key)));
    return {};
  }

  Result<void> create(const std::string& key, Bytes content, const std::stop_token& stop) override {
    const Result<S3Reply> written =
        perform({"PUT", resource_of(key), content, kMaxReceiptBytes, {{"if-none-match", "*"}}}, stop);
    if (written) return {};
    // Not every service has conditional writes.
    if (written.error().code() == ErrorCode::kUnsupported) return ObjectStore::create(key, content, stop);
    return written.error().while_doing("write " + url_of(key));
  }

  Result<std::string> get(const std::string& key, std::uint64_t limit, const std::stop_token& stop) override {
    return TRY(perform({"GET", resource_of(key), {}, limit}, stop).while_doing("read " + url_of(key))).body;
  }

  Result<bool> is_archived(const std::string& key, const std::stop_token& stop) override {
    return TRY(perform({"HEAD", resource_of(key)}, stop).while_doing("look at " + url_of(key)))
        .headers.contains("x-amz-archive-status");
  }

  Result<void> remove(const std::string& key, const std::stop_token& stop) override {
    const Result<S3Reply> removed = perform({"DELETE", resource_of(key), {}, kMaxReceiptBytes}, stop);
    if (removed || removed.error().code() == ErrorCode::kNotFound) return {};
    return removed.error().while_doing("delete " + url_of(key));
  }

  Result<void> list(const std::string& folder, const ObjectVisitor& visit,
                    const std::stop_token& stop) override {
    std::string token;
    do {
      token = TRY(list_page(folder, token, visit, stop).while_doing("list " + url_of(folder)));
    } while (!token.empty());
    return {};
  }

 private:
  std::string resource_of(const std::string& key) const { return "/" + percent_encode(prefix_ + key, "/"); }

  std::shared_ptr<S3Exchange> exchange_for(S3Access access) const {
    return std::make_shared<S3Exchange>(std::move(access), std::max(kMinSilence, retry_timeout_ / 2));
  }

  // They may have been rotated since they were read.
  bool take_newer_keys(const S3Access& refused) {
    Result<S3Access> access = find_s3_access(target_);
    if (!access || *access == refused) return false;
    const MutexLock lock{mutex_};
    if (exchange_->access() != *access) exchange_ = exchange_for(std::move(*access));
    return true;
  }

  Result<S3Reply> perform(const S3Request& request, const std::stop_token& stop) {
    const Clock::time_point deadline = monotonic_now() + retry_timeout_;
    for (Backoff backoff{{kFirstPause, kLongestPause}};;) {
      const Duration pause = backoff.next_delay();
      MutexLock lock{mutex_};
      const std::shared_ptr<S3Exchange> exchange = exchange_;
      lock.unlock();
      Result<S3Reply> reply = exchange->send(request, stop);
      if (reply && reply->status / 100 == 2) return reply;
      Error error = reply ? error_in(*reply, exchange->access().region) : reply.error();
      if (error.code() == ErrorCode::kDenied && take_newer_keys(exchange->access())) continue;
      // At random, so that requests which were throttled together do not come back together.
      const Clock::time_point next =
          monotonic_now() + pause / 2 + Duration{random_number() % (pause / 2).count()};
      if (error.code() != ErrorCode::kUnavailable || next >= deadline) return error;
      TRY(sleep_until(next, stop));
    }
  }

  // Gives the next page's token. A listing that seemed complete and was not would have needed chunks deleted.
  Result<std::string> list_page(const std::string& folder, const std::string& token,
                                const ObjectVisitor& visit, const std::stop_token& stop) {
    const std::string query = fmt::format(
        "/?{}list-type=2&prefix={}", token.empty() ? "" : "continuation-token=" + percent_encode(token) + "&",
        percent_encode(prefix_ + folder));
    const std::string body = TRY(perform({"GET", query, {}, kMaxPageBytes}, stop)).body;
    pugi::xml_document document;
    const bool is_xml = document.load_buffer(body.data(), body.size());
    const pugi::xml_node page = document.child("ListBucketResult");
    std::string next = page.child_value("NextContinuationToken");
    const bool is_last = page.child_value("IsTruncated") == std::string_view{"false"};
    if (!is_xml || (!is_last && (next.empty() || next == token)))
      return fail(ErrorCode::kCorrupt, "the answer is not an S3 listing; check the endpoint");
    for (const pugi::xml_node object : page.children("Contents")) {
      const std::string key = object.child_value("Key");
      if (!key.starts_with(prefix_ + folder))
        return fail(ErrorCode::kCorrupt, "the listing has {}, which was not asked for", quote(key));
      visit({key.substr(prefix_.size()), object.child("Size").text().as_ullong(),
             TRY(parse_time(object.child_value("LastModified"))), printable(object.child_value("ETag")),
             tier_of(object.child_value("StorageClass"))});
    }
    return is_last ? "" : next;
  }

  const BackupTarget target_;
  const std::string prefix_;
  const Duration retry_timeout_;
  Mutex mutex_;
  std::shared_ptr<S3Exchange> exchange_ GUARDED_BY(mutex_);
};

}  // namespace

Result<std::unique_ptr<ObjectStore>> open_s3_store(const BackupTarget& target, Duration timeout) {
  return std::make_unique<S3Store>(target, TRY(find_s3_access(target)), timeout);
}

}  // namespace drover
