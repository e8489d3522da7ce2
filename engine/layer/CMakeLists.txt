drover_library(engine_layer
  SOURCES block_map.cpp chain_source.cpp chain_view.cpp layer.cpp live_chain.cpp writable_layer.cpp
  PUBLIC engine_concurrency sparse_transfer)
