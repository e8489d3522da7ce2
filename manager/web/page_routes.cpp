#include "manager/web/page_routes.h"

#include <array>

namespace drover {
namespace {

struct PageFile {
  std::string_view name;
  std::string_view content;
};

constexpr std::array kFiles{
#include "page_files.inc"
};

const char* content_type_of(std::string_view name) {
  if (name.ends_with(".html")) return "text/html; charset=utf-8";
  if (name.ends_with(".css")) return "text/css; charset=utf-8";
  return name.ends_with(".svg") ? "image/svg+xml" : "text/javascript; charset=utf-8";
}

}  // namespace

std::vector<Route> page_routes() {
  std::vector<Route> routes;
  routes.reserve(kFiles.size());
  for (const PageFile& file : kFiles) {
    routes.push_back({.method = "GET",
                      .path = file.name == "index.html" ? "/" : fmt::format("/page/{}", file.name),
                      .is_open = true,
                      .content_type = content_type_of(file.name),
                      .serve = [&file](Call& /*call*/) { return std::string{file.content}; }});
  }
  return routes;
}

}  // namespace drover
