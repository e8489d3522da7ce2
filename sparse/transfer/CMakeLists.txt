drover_library(sparse_transfer
  SOURCES batch.cpp content_digest.cpp file_sink.cpp file_source.cpp local_copy.cpp pause_point.cpp pipeline.cpp
          planner.cpp sink_file.cpp
  PUBLIC sparse_disk)
