// Keeping the records safe, and doing without them.

#include "manager/api/api.h"
#include "manager/model/store_move.h"
#include "sparse/base/log.h"

namespace drover {
namespace {

Result<v1::StoreCopy> get_store(const Api& api, Call& call) {
  // Records hold the tokens of image transfers.
  if (!has_full_access(call.role))
    return fail(ErrorCode::kDenied, "the role read-only may not copy the records");
  v1::StoreCopy copy;
  for (auto& [key, value] : TRY(copy_records(api.state.store())))
    (*copy.mutable_records())[key] = std::move(value);
  return copy;
}

}  // namespace

std::vector<Route> record_routes(const Api& api) {
  return {
      served_by<void>({"GET", "/v1/store", "copyStore", "Copy all the records, as of one moment"},
                      std::bind_front(get_store, std::cref(api))),
  };
}

}  // namespace drover
