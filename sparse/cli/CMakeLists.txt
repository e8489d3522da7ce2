drover_library(sparse_cli
  SOURCES command.cpp completions.cpp manual_page.cpp progress_bar.cpp signals.cpp spelling.cpp token_file.cpp
  PUBLIC sparse_net sparse_transfer
  PRIVATE CLI11::CLI11)
target_compile_definitions(sparse_cli PRIVATE DROVER_VERSION="${PROJECT_VERSION}")
