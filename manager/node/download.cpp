#include "manager/node/download.h"

#include <array>
#include <memory>

#include "engine/curl/curl_library.h"

namespace drover {
namespace {

constexpr long kSilenceSeconds = 30;
constexpr long kMaxRedirects = 10;
constexpr long kBufferBytes = 512L * 1024;

struct Download {
  File& file;
  const ProgressHandler& on_progress;
  const std::stop_token& stop;
  std::uint64_t offset = 0;
  Result<void> written;
};

std::size_t take(char* data, std::size_t size, std::size_t count, void* context) {
  Download& download = *static_cast<Download*>(context);
  const Bytes piece = std::as_bytes(std::span{data, size * count});
  if (!is_all_zero(piece)) download.written = download.file.write(download.offset, piece);
  download.offset += piece.size();
  return download.written ? piece.size() : 0;
}

int note_progress(void* context, curl_off_t total, curl_off_t done, curl_off_t /*to_send*/,
                  curl_off_t /*sent*/) {
  const Download& download = *static_cast<Download*>(context);
  download.on_progress({static_cast<std::uint64_t>(done), static_cast<std::uint64_t>(total)});
  return download.stop.stop_requested() ? 1 : 0;
}

// libcurl may quote a URL, such as a redirect's or a proxy's. And after a "/" in a password, it takes what
// comes before for the host and the port, which it names.
bool may_show_secret(std::string_view url, std::string_view detail) {
  return detail.find_first_of("@?") != std::string_view::npos ||
         url.find('@', url.find_first_of("/?#", url.find("://") + 3)) != std::string_view::npos;
}

}  // namespace

Result<void> download(const std::string& url, File& into, const ProgressHandler& on_progress,
                      const std::stop_token& stop) {
  TRY(load_curl());
  const std::unique_ptr<CURL, void (*)(CURL*)> handle{curl().easy_init(), curl().easy_cleanup};
  if (!handle) return fail(ErrorCode::kIo, "libcurl did not start");
  Download state{into, on_progress, stop};
  std::array<char, CURL_ERROR_SIZE> detail{};
  const auto set = [&handle](CURLoption option, auto value) {
    curl().easy_setopt(handle.get(), option, value);
  };
  set(CURLOPT_URL, url.c_str());
  set(CURLOPT_PROTOCOLS_STR, "http,https");
  set(CURLOPT_REDIR_PROTOCOLS_STR, "http,https");
  set(CURLOPT_FOLLOWLOCATION, 1L);
  set(CURLOPT_MAXREDIRS, kMaxRedirects);
  set(CURLOPT_FAILONERROR, 1L);
  set(CURLOPT_NOSIGNAL, 1L);
  set(CURLOPT_CONNECTTIMEOUT, kSilenceSeconds);
  set(CURLOPT_LOW_SPEED_LIMIT, 1L);
  set(CURLOPT_LOW_SPEED_TIME, kSilenceSeconds);
  set(CURLOPT_BUFFERSIZE, kBufferBytes);
  set(CURLOPT_ERRORBUFFER, detail.data());
  set(CURLOPT_WRITEFUNCTION, take);
  set(CURLOPT_WRITEDATA, &state);
  set(CURLOPT_NOPROGRESS, 0L);
  set(CURLOPT_XFERINFOFUNCTION, note_progress);
  set(CURLOPT_XFERINFODATA, &state);
  const CURLcode code = curl().easy_perform(handle.get());
  TRY(state.written);
  if (stop.stop_requested()) return cancelled();
  if (code == CURLE_OK) return into.resize(state.offset);
  const bool shows_detail =
      detail[0] != 0 && (code == CURLE_HTTP_RETURNED_ERROR || !may_show_secret(url, detail.data()));
  return fail(ErrorCode::kUnavailable, "download: {}",
              shows_detail ? detail.data() : curl().easy_strerror(code));
}

}  // namespace drover
