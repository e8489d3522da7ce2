#pragma once

#include <string>
#include <string_view>

#include "sparse/base/result.h"

// A URL may hold secrets in its user information and its query. These functions also take malformed URLs,
// which a parser would refuse and an error message would then show.
namespace drover {

// Whether outside text that was meant as a name or a path may be a URL.
bool looks_like_url(std::string_view text);
// Reads as https://***@host/path?***.
std::string redact_url(std::string_view url);
// quote(), for outside text that may be a URL.
std::string quote_redacted(std::string_view text);

// Takes only http and https.
Result<void> check_image_url(std::string_view url);

// What is stored of an image's URL once its download is over. Applying it again changes nothing.
std::string retired_url(std::string_view url);
// Whether retired_url() has taken something out, so that the URL no longer works.
bool is_retired_url(std::string_view url);
// Whether they are equal but for their user information. Either may be retired.
bool is_same_resource(std::string_view left, std::string_view right);

}  // namespace drover
