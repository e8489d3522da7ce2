drover_library(engine_device
  SOURCES block_device.cpp names.cpp process_id.cpp session_terms.cpp
  PUBLIC sparse_transfer
  PRIVATE engine_concurrency)
