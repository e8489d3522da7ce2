drover_library(engine_curl
  SOURCES curl_library.cpp
  PUBLIC sparse_base
  PRIVATE ${CMAKE_DL_LIBS})
target_include_directories(engine_curl SYSTEM PUBLIC ${curl_INCLUDE_DIRS})
