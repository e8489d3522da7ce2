#pragma once

#include <set>
#include <string>

namespace drover {

// The keys that a transaction has read, on whose versions it is conditional.
//
// A search also depends on the records that it has not found. So it reads a guard key, which every
// transaction writes that adds a record which the search would find.
struct ReadSet {
  std::set<std::string> keys;
  // It has read too much to list, and is conditional on no other transaction having come between.
  bool is_everything = false;
};

inline constexpr std::string_view kGuardPrefix = "guards/";

// Searches share a bounded number of guards, so that those never have to be deleted.
std::string guard_key_of(std::string_view search);

}  // namespace drover
