drover_library(engine_layer
  SOURCES block_map.cpp block_sums.cpp chain_extents.cpp chain_source.cpp chain_view.cpp disk_reserve.cpp
          fill_sink.cpp filling_layer.cpp hidden_layer.cpp layer.cpp layer_copy.cpp layer_merge.cpp layer_patch.cpp
          layer_scan.cpp reflinks.cpp slice_fetcher.cpp space_reserve.cpp writable_layer.cpp
  PUBLIC engine_device engine_concurrency sparse_transfer)
