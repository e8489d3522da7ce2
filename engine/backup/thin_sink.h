#pragma once

#include <memory>

#include "sparse/transfer/sink.h"

namespace drover {

// Passes every block of zeros on to `sink` as a hole. A chunk does not say where the volume had holes, and a
// transfer leaves out only long runs of zeros.
std::unique_ptr<Sink> make_thin_sink(Sink& sink);

}  // namespace drover
