#pragma once

#include "manager/rest/route.h"

namespace drover {

// An OpenAPI 3.1 document, as JSON.
std::string describe_as_openapi(const std::vector<Route>& routes);

}  // namespace drover
