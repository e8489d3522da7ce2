#pragma once

#include <openssl/ssl.h>

#include <memory>

#include "sparse/net/tls.h"

// For the few files that use OpenSSL themselves.

namespace drover {

// From the folder's files as they are now. While those are unusable, as in mid-renewal, it is the last good
// one.
Result<std::shared_ptr<SSL_CTX>> current_tls_context();
Role role_in(const X509* certificate);
// Empties this thread's queue of errors.
std::string last_tls_error();

}  // namespace drover
