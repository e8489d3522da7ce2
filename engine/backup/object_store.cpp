#include "engine/backup/object_store.h"

namespace drover {

Result<void> ObjectStore::create(const std::string& key, Bytes content, const std::stop_token& stop) {
  const Result<std::string> found = get(key, 0, stop);
  if (found || found.error().code() == ErrorCode::kCorrupt)
    return fail(ErrorCode::kExists, "{} already exists", url_of(key));
  return found.error().code() == ErrorCode::kNotFound ? put(key, content, stop) : found.error();
}

Result<void> ObjectStore::list_matching(const std::string& folder, const KeyFilter& accepts,
                                        const ObjectVisitor& visit, const std::stop_token& stop) {
  const auto visit_accepted = [&](const ObjectInfo& object) {
    // Some S3 clients store an empty object for each folder.
    if (!object.key.ends_with('/') && accepts(object.key)) visit(object);
  };
  return list(folder, visit_accepted, stop);
}

}  // namespace drover
