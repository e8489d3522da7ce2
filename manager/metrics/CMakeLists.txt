drover_library(manager_metrics
  SOURCES exposition.cpp meter.cpp
  PUBLIC manager_state
  PRIVATE PkgConfig::prometheus)
target_compile_definitions(manager_metrics PRIVATE DROVER_VERSION="${PROJECT_VERSION}")
