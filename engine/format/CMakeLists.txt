drover_library(engine_format
  SOURCES image_format.cpp image_headers.cpp qemu_img.cpp
  PUBLIC sparse_disk
  PRIVATE engine_process nlohmann_json::nlohmann_json)
