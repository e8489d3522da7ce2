#pragma once

#include <stop_token>
#include <string>

#include "sparse/disk/file.h"
#include "sparse/transfer/progress.h"

namespace drover {

// Fetches an http or https URL into an empty file, leaving holes where it can. It follows redirects and the
// proxy variables, and gives up when the server has been silent for half a minute. No error shows the URL.
Result<void> download(const std::string& url, File& into, const ProgressHandler& on_progress,
                      const std::stop_token& stop);

}  // namespace drover
