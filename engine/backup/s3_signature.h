#pragma once

#include <map>
#include <string>

#include "engine/backup/s3_access.h"
#include "sparse/base/bytes.h"

// AWS Signature Version 4. libcurl can sign too, but 8.14 to 8.18 get a query with a plus sign wrong, and so
// most continuation tokens.

namespace drover {

// By name, in lower case.
using S3Headers = std::map<std::string, std::string>;

// Adds what authenticates a request, and signs all of the headers. `resource` follows the bucket's URL; it is
// percent-encoded, with its query in order. `timestamp` is RFC 3339, in UTC and to the second.
S3Headers sign_request(const S3Access& access, std::string_view method, const std::string& resource,
                       S3Headers headers, Bytes body, std::string timestamp);

// For the Content-MD5 header. Empty where OpenSSL is set up to refuse MD5.
std::string md5_base64(Bytes body);

}  // namespace drover
