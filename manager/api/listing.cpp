#include "manager/api/listing.h"

#include "sparse/base/text.h"

namespace drover {
namespace {

constexpr std::string_view kOpening = R"({"items":[)";
constexpr std::size_t kChunkBytes = std::size_t{64} * 1024;

}  // namespace

Route paged(Route route) {
  route.query.push_back({"limit", "The most items to give; all by default"});
  route.query.push_back({"after", "The `next` of the page before"});
  return route;
}

std::string position_by_time(const Stamp& time, const std::string& name, const std::string& id) {
  // A comma sorts before every character of a name.
  return fmt::format("{:012}{:09}{},{}", time.seconds(), time.nanos(), name, id);
}

Result<ListReply> ListReply::open(Call& call) {
  ListReply reply{call, call.query.text("limit").empty() ? UINT64_MAX : TRY(call.query.number("limit"))};
  if (reply.limit_ == 0) return fail(ErrorCode::kInvalid, "limit: it must be 1 or more");
  reply.unsent_ = kOpening;
  const std::string_view after = call.query.text("after");
  if (after.empty()) return reply;
  const std::size_t slash = after.find('/');
  if (slash == std::string_view::npos)
    return fail(ErrorCode::kInvalid, "after: {} is not the `next` of a page", quote(after));
  reply.after_name_ = after.substr(0, slash);
  reply.after_position_ = after.substr(slash + 1);
  return reply;
}

Result<void> ListReply::add_group(const std::string& name, std::vector<Item> items) {
  std::ranges::sort(items, {}, &Item::position);
  for (const Item& item : items) {
    if (std::tie(name, item.position) <= std::tie(after_name_, after_position_)) continue;
    has_more_ = count_ == limit_;
    if (has_more_) break;
    unsent_.append(count_++ == 0 ? "" : ",").append(item.json);
    last_ = name + "/" + item.position;
    if (unsent_.size() >= kChunkBytes) TRY(call_->send_part(std::exchange(unsent_, "")));
  }
  return {};
}

Result<void> ListReply::add(const Index& index, By what, const std::string& name, const Describe& describe) {
  std::string group;
  std::vector<Item> items;
  Result<void> sent;
  index.scan(what, {std::max(name, after_name_), ""}, [&](const Index::Entry& entry) {
    if (!name.empty() && entry.subject != name) return false;
    if (entry.subject != group)
      sent = add_group(std::exchange(group, entry.subject), std::exchange(items, {}));
    if (!sent || has_more_) return false;
    describe(entry.id, items);
    return true;
  });
  TRY(sent);
  return has_more_ ? Result<void>{} : add_group(group, std::move(items));
}

std::string ListReply::close(std::string_view empty_list) {
  CHECK(empty_list.starts_with(kOpening));
  return unsent_.append(empty_list.substr(kOpening.size()));
}

}  // namespace drover
