#pragma once

#include "manager/rest/route.h"

namespace drover {

// The files of the web page. They hold no data, so anyone may fetch them; the page then uses the API.
std::vector<Route> page_routes();

}  // namespace drover
