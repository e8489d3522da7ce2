#pragma once

#include "engine/layer/filling_layer.h"
#include "sparse/transfer/sink.h"

namespace drover {

// Takes a stream of the content that `layer` stands for, and lets the reads that wait for slices go first.
// What it has stored counts at once, so it never resumes: the next stream asks only for the rest.
std::unique_ptr<Sink> make_fill_sink(std::shared_ptr<FillingLayer> layer);

}  // namespace drover
