#pragma once

#include "sparse/net/http_connection.h"

// Errors as HTTP replies, and back.
namespace drover {

// With `status` zero, the error's code decides.
HttpResponse problem_reply(const Error& error, unsigned status = 0);
Error error_in(const HttpResponse& reply);

}  // namespace drover
