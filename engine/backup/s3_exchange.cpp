#include "engine/backup/s3_exchange.h"

#include <algorithm>
#include <array>

#include "engine/curl/curl_library.h"
#include "sparse/base/range.h"
#include "sparse/base/size.h"
#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr long kBufferBytes = 512L * 1024;
// An error's text is let through, however short the object should be.
constexpr std::uint64_t kMinReplyLimit = 64 * kKiB;
constexpr int kPollMilliseconds = 1000;

struct Transfer {
  Bytes unsent;
  const Bytes body;
  const std::uint64_t reply_limit;
  std::string reply;
  bool is_too_long = false;
};

std::size_t give(char* into, std::size_t size, std::size_t count, void* context) {
  Bytes& unsent = static_cast<Transfer*>(context)->unsent;
  const std::size_t length = std::min(size * count, unsent.size());
  copy_bytes(unsent.first(length), std::as_writable_bytes(std::span{into, length}));
  unsent = unsent.subspan(length);
  return length;
}

// For when a kept connection turns out to have been closed.
int start_over(void* context, curl_off_t offset, int /*origin*/) {
  Transfer& transfer = *static_cast<Transfer*>(context);
  transfer.unsent = transfer.body.subspan(offset);
  return CURL_SEEKFUNC_OK;
}

std::size_t take_response(char* data, std::size_t size, std::size_t count, void* context) {
  Transfer& transfer = *static_cast<Transfer*>(context);
  transfer.is_too_long =
      transfer.reply.size() + size * count > std::max(transfer.reply_limit, kMinReplyLimit);
  if (!transfer.is_too_long) transfer.reply.append(data, size * count);
  return transfer.is_too_long ? 0 : size * count;
}

using Headers = std::unique_ptr<curl_slist, void (*)(curl_slist*)>;

Headers headers_for(const S3Request& request, const S3Access& access) {
  S3Headers headers = request.headers;
  // A bucket with Object Lock takes no upload without it.
  if (const std::string md5 = request.method == "PUT" ? md5_base64(request.body) : ""; !md5.empty())
    headers["content-md5"] = md5;
  curl_slist* list = nullptr;
  for (const auto& [name, value] : sign_request(access, request.method, request.resource, std::move(headers),
                                                request.body, utc_timestamp()))
    list = curl().slist_append(list, fmt::format("{}: {}", name, value).c_str());
  return {list, curl().slist_free_all};
}

bool is_on_this_machine(const std::string& url) {
  const std::string rest = url.substr(url.find("://") + 3);
  const std::string host = rest.substr(0, rest.find_first_of(":/"));
  return host == "localhost" || host.ends_with(".localhost") || rest.starts_with("[::1]") ||
         (host.starts_with("127.") && host.find_first_not_of("0123456789.") == std::string::npos);
}

bool is_lasting(CURLcode code) {
  return code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE ||
         code == CURLE_URL_MALFORMAT;
}

}  // namespace

// Driven through a multi handle, which a stop can wake at once.
class S3Exchange::Connection {
 public:
  Connection() { CHECK(multi_ && handle_); }

  template <class Value>
  void set(CURLoption option, Value value) {
    curl().easy_setopt(handle_.get(), option, value);
  }

  void aim(const S3Access& access, Duration silence) {
    curl().easy_reset(handle_.get());
    const long seconds = std::chrono::ceil<std::chrono::seconds>(silence).count();
    set(CURLOPT_PROTOCOLS_STR, "http,https");
    set(CURLOPT_HTTP_VERSION, static_cast<long>(CURL_HTTP_VERSION_1_1));
    set(CURLOPT_NOSIGNAL, 1L);
    set(CURLOPT_CONNECTTIMEOUT, seconds);
    set(CURLOPT_LOW_SPEED_LIMIT, 1L);
    set(CURLOPT_LOW_SPEED_TIME, seconds);
    set(CURLOPT_BUFFERSIZE, kBufferBytes);
    set(CURLOPT_UPLOAD_BUFFERSIZE, kBufferBytes);
    // Waiting for leave to send would cost each chunk a round trip.
    set(CURLOPT_EXPECT_100_TIMEOUT_MS, 0L);
    if (!access.ca_file.empty()) set(CURLOPT_CAINFO, access.ca_file.c_str());
    if (is_on_this_machine(access.bucket_url)) set(CURLOPT_PROXY, "");
    detail_[0] = 0;
    set(CURLOPT_ERRORBUFFER, detail_.data());
  }

  // Gives the status.
  Result<long> run(const std::stop_token& stop) {
    const std::stop_callback wake{stop, [this] { curl().multi_wakeup(multi_.get()); }};
    curl().multi_add_handle(multi_.get(), handle_.get());
    for (int running = 0;
         curl().multi_perform(multi_.get(), &running) == CURLM_OK && running > 0 && !stop.stop_requested();)
      curl().multi_poll(multi_.get(), nullptr, 0, kPollMilliseconds, nullptr);
    int left = 0;
    const CURLMsg* ended = curl().multi_info_read(multi_.get(), &left);
    const CURLcode code = ended == nullptr ? CURLE_ABORTED_BY_CALLBACK : ended->data.result;
    long status = 0;
    curl().easy_getinfo(handle_.get(), CURLINFO_RESPONSE_CODE, &status);
    curl().multi_remove_handle(multi_.get(), handle_.get());
    if (code == CURLE_OK) return status;
    if (stop.stop_requested()) return cancelled();
    return Error{is_lasting(code) ? ErrorCode::kDenied : ErrorCode::kUnavailable,
                 detail_[0] != 0 ? detail_.data() : curl().easy_strerror(code)};
  }

  S3Headers reply_headers() {
    S3Headers headers;
    for (curl_header* each = nullptr;
         (each = curl().easy_nextheader(handle_.get(), CURLH_HEADER, -1, each)) != nullptr;)
      headers[to_lower(each->name)] = each->value;
    return headers;
  }

 private:
  std::array<char, CURL_ERROR_SIZE> detail_{};
  std::unique_ptr<CURLM, CURLMcode (*)(CURLM*)> multi_{curl().multi_init(), curl().multi_cleanup};
  std::unique_ptr<CURL, void (*)(CURL*)> handle_{curl().easy_init(), curl().easy_cleanup};
};

S3Exchange::S3Exchange(S3Access access, Duration silence) : access_{std::move(access)}, silence_{silence} {}
S3Exchange::~S3Exchange() = default;

Result<S3Reply> S3Exchange::send(const S3Request& request, const std::stop_token& stop) {
  TRY(load_curl());
  if (stop.stop_requested()) return cancelled();
  MutexLock lock{mutex_};
  if (idle_.empty()) idle_.push_back(std::make_unique<Connection>());
  std::unique_ptr<Connection> connection = std::move(idle_.back());
  idle_.pop_back();
  lock.unlock();

  Transfer transfer{request.body, request.body, request.reply_limit};
  transfer.reply.reserve(std::min(request.reply_limit, 2 * kMiB));
  const Headers headers = headers_for(request, access_);
  connection->aim(access_, silence_);
  connection->set(CURLOPT_URL, (access_.bucket_url + request.resource).c_str());
  connection->set(CURLOPT_CUSTOMREQUEST, request.method.c_str());
  connection->set(CURLOPT_HTTPHEADER, headers.get());
  connection->set(CURLOPT_WRITEFUNCTION, take_response);
  connection->set(CURLOPT_WRITEDATA, &transfer);
  if (request.method == "HEAD") connection->set(CURLOPT_NOBODY, 1L);
  if (request.method == "PUT") {
    connection->set(CURLOPT_UPLOAD, 1L);
    connection->set(CURLOPT_INFILESIZE_LARGE, static_cast<curl_off_t>(request.body.size()));
    connection->set(CURLOPT_READFUNCTION, give);
    connection->set(CURLOPT_READDATA, &transfer);
    connection->set(CURLOPT_SEEKFUNCTION, start_over);
    connection->set(CURLOPT_SEEKDATA, &transfer);
  }
  const Result<long> status = connection->run(stop);
  S3Headers reply_headers = status ? connection->reply_headers() : S3Headers{};

  lock.lock();
  idle_.push_back(std::move(connection));
  lock.unlock();
  if (transfer.is_too_long || (status && *status == 200 && transfer.reply.size() > request.reply_limit))
    return fail(ErrorCode::kCorrupt, "it is past the limit of {}", format_size(request.reply_limit));
  return S3Reply{TRY(status), std::move(transfer.reply), std::move(reply_headers)};
}

}  // namespace drover
