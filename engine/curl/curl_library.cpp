#include "engine/curl/curl_library.h"

#include <dlfcn.h>

namespace drover {
namespace {

constexpr const char* kLibraryName = "libcurl.so.4";

template <class Function>
Result<void> look_up(void* library, const char* name, Function& function) {
  function = reinterpret_cast<Function>(::dlsym(library, name));
  if (function != nullptr) return {};
  return fail(ErrorCode::kUnsupported, "{} is too old: it lacks {}", kLibraryName, name);
}

Result<CurlLibrary> open_library() {
  void* library = ::dlopen(kLibraryName, RTLD_LAZY | RTLD_LOCAL);
  if (library == nullptr)
    return fail(ErrorCode::kUnsupported, "S3 and downloads need the package libcurl4: {}", ::dlerror());
  CurlLibrary functions{};
  TRY(look_up(library, "curl_easy_cleanup", functions.easy_cleanup));
  TRY(look_up(library, "curl_easy_getinfo", functions.easy_getinfo));
  TRY(look_up(library, "curl_easy_init", functions.easy_init));
  TRY(look_up(library, "curl_easy_nextheader", functions.easy_nextheader));
  TRY(look_up(library, "curl_easy_perform", functions.easy_perform));
  TRY(look_up(library, "curl_easy_reset", functions.easy_reset));
  TRY(look_up(library, "curl_easy_setopt", functions.easy_setopt));
  TRY(look_up(library, "curl_easy_strerror", functions.easy_strerror));
  TRY(look_up(library, "curl_multi_add_handle", functions.multi_add_handle));
  TRY(look_up(library, "curl_multi_cleanup", functions.multi_cleanup));
  TRY(look_up(library, "curl_multi_info_read", functions.multi_info_read));
  TRY(look_up(library, "curl_multi_init", functions.multi_init));
  TRY(look_up(library, "curl_multi_perform", functions.multi_perform));
  TRY(look_up(library, "curl_multi_poll", functions.multi_poll));
  TRY(look_up(library, "curl_multi_remove_handle", functions.multi_remove_handle));
  TRY(look_up(library, "curl_multi_wakeup", functions.multi_wakeup));
  TRY(look_up(library, "curl_slist_append", functions.slist_append));
  TRY(look_up(library, "curl_slist_free_all", functions.slist_free_all));
  return functions;
}

const Result<CurlLibrary>& loaded_library() {
  static const Result<CurlLibrary> kLoaded = open_library();
  return kLoaded;
}

}  // namespace

Result<void> load_curl() { return loaded_library() ? Result<void>{} : loaded_library().error(); }

const CurlLibrary& curl() {
  CHECK(loaded_library());
  return *loaded_library();
}

}  // namespace drover
