#pragma once

#include "manager/model/records.h"
#include "manager/rest/route.h"

namespace drover {

// Adds the parameters by which a ListReply is paged.
Route paged(Route route);

// A list that is sent while it is being made, so that it takes no more memory than the items of one name. Its
// items are in the order of their volumes' names, and under one name in that of their positions.
class ListReply {
 public:
  struct Item {
    std::string position;
    std::string json;
  };
  // The items that belong to a record.
  using Describe = std::function<void(const std::string& id, std::vector<Item>& items)>;

  static Result<ListReply> open(Call& call);

  // The records that `index` files under `name`, or without one under any.
  Result<void> add(const Index& index, By what, const std::string& name, const Describe& describe);

  // Gives the rest of the reply. `list` has the fields other than the items.
  template <class List>
  std::string finish(List list = {}) {
    if (has_more_) list.set_next(last_);
    return close(to_json(list));
  }

 private:
  ListReply(Call& call, std::uint64_t limit) : call_{&call}, limit_{limit} {}

  Result<void> add_group(const std::string& name, std::vector<Item> items);
  std::string close(std::string_view empty_list);

  Call* call_;
  std::uint64_t limit_;
  std::string after_name_;
  std::string after_position_;
  std::uint64_t count_ = 0;
  std::string last_;
  bool has_more_ = false;
  std::string unsent_;
};

// Sorts by the time, and then by the name.
std::string position_by_time(const Stamp& time, const std::string& name, const std::string& id);

}  // namespace drover
