find_package(ZLIB REQUIRED)

drover_library(engine_format
  SOURCES image_format.cpp image_headers.cpp qemu_img.cpp truncation.cpp
  PUBLIC sparse_disk
  PRIVATE engine_process nlohmann_json::nlohmann_json PkgConfig::zstd ZLIB::ZLIB)
