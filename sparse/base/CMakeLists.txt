drover_library(sparse_base
  SOURCES aligned_buffer.cpp backoff.cpp event.cpp fd.cpp futex.cpp hash.cpp log.cpp mutex.cpp random.cpp result.cpp
          runtime.cpp size.cpp task.cpp text.cpp time.cpp
  PUBLIC absl::btree fmt::fmt Threads::Threads
  PRIVATE OpenSSL::Crypto PkgConfig::xxhash spdlog::spdlog $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)

# Some builds of xxHash can choose vector instructions at run time.
include(CheckLibraryExists)
check_library_exists(xxhash XXH3_64bits_withSeed_dispatch "" DROVER_XXHASH_DISPATCH)
if(DROVER_XXHASH_DISPATCH)
  set_source_files_properties(hash.cpp PROPERTIES COMPILE_DEFINITIONS DROVER_XXHASH_DISPATCH)
endif()
