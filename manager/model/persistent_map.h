#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

// An ordered map whose copies share all that they have in common, so copying is free, and a change or a
// comparison costs what differs. Each copy may be used by another thread.
//
// It is a treap whose priorities are the keys' hashes: the same keys always give the same shape.
template <class Value>
class PersistentMap {
 public:
  using value_type = std::pair<const std::string, Value>;

 private:
  struct Node;
  using Link = std::shared_ptr<const Node>;
  struct Node {
    std::shared_ptr<const value_type> entry;
    std::size_t priority;
    Link left;
    Link right;
    std::size_t size;
  };

 public:
  // Valid while the map is unchanged.
  class Iterator {
   public:
    using value_type = PersistentMap::value_type;
    using difference_type = std::ptrdiff_t;

    const value_type& operator*() const { return *path_.back()->entry; }
    const value_type* operator->() const { return &**this; }
    Iterator& operator++() {
      const Node* right = path_.back()->right.get();
      path_.pop_back();
      descend(right, "");
      return *this;
    }
    Iterator operator++(int) { return std::exchange(*this, ++Iterator{*this}); }
    bool operator==(const Iterator& other) const {
      return path_.empty() || other.path_.empty() ? path_.empty() == other.path_.empty()
                                                  : path_.back() == other.path_.back();
    }

   private:
    friend PersistentMap;
    void descend(const Node* node, std::string_view least) {
      while (node != nullptr)
        node = node->entry->first < least ? node->right.get() : path_.emplace_back(node)->left.get();
    }
    std::vector<const Node*> path_;  // Those that are yet to come, the next one last.
  };

  std::size_t size() const { return size_of(root_); }
  bool empty() const { return !root_; }
  Iterator begin() const { return lower_bound(""); }
  Iterator end() const { return {}; }
  Iterator lower_bound(std::string_view key) const {
    Iterator found;
    found.descend(root_.get(), key);
    return found;
  }

  // Null if there is none.
  const Value* find(std::string_view key) const {
    for (const Node* node = root_.get(); node != nullptr;) {
      if (key == node->entry->first) return &node->entry->second;
      node = (key < node->entry->first ? node->left : node->right).get();
    }
    return nullptr;
  }
  bool contains(std::string_view key) const { return find(key) != nullptr; }
  const Value& at(std::string_view key) const {
    const Value* found = find(key);
    CHECK(found != nullptr);
    return *found;
  }
  // In the order of the keys.
  const value_type& nth(std::size_t index) const {
    CHECK(index < size());
    for (const Node* node = root_.get();;) {
      const std::size_t before = size_of(node->left);
      if (index == before) return *node->entry;
      node = (index < before ? node->left : node->right).get();
      if (index > before) index -= before + 1;
    }
  }

  // How many keys are less than `key`.
  std::size_t rank(std::string_view key) const {
    std::size_t before = 0;
    for (const Node* node = root_.get(); node != nullptr;) {
      const bool is_less = node->entry->first < key;
      if (is_less) before += size_of(node->left) + 1;
      node = (is_less ? node->right : node->left).get();
    }
    return before;
  }

  void set(const std::string& key, Value value) {
    root_ = with(root_,
                 {std::make_shared<const value_type>(key, std::move(value)), std::hash<std::string>{}(key)});
  }
  void erase(std::string_view key) {
    if (contains(key)) root_ = without(root_, key);
  }

  // Calls `visit(key, before, after)` for each key that has been set or erased since `earlier`, of which this
  // is a changed copy. Either value may be null.
  template <class Visit>
  void for_each_change_since(const PersistentMap& earlier, Visit visit) const {
    compare(earlier.root_, root_, visit);
  }

 private:
  struct Parts {
    Link less;
    const Node* equal = nullptr;
    Link greater;
  };

  static std::size_t size_of(const Link& link) { return link ? link->size : 0; }
  static bool outranks(const Node& one, const Node& other) {
    return std::tie(one.priority, one.entry->first) > std::tie(other.priority, other.entry->first);
  }
  static Link over(const Node& top, Link left, Link right) {
    const std::size_t size = 1 + size_of(left) + size_of(right);
    return std::make_shared<const Node>(
        Node{top.entry, top.priority, std::move(left), std::move(right), size});
  }

  static Parts split(const Link& link, std::string_view key) {
    if (!link) return {};
    if (key == link->entry->first) return {link->left, link.get(), link->right};
    const bool goes_left = key < link->entry->first;
    Parts parts = split(goes_left ? link->left : link->right, key);
    if (goes_left) {
      parts.greater = parts.greater == link->left ? link : over(*link, parts.greater, link->right);
    } else {
      parts.less = parts.less == link->right ? link : over(*link, link->left, parts.less);
    }
    return parts;
  }

  static Link join(const Link& less, const Link& greater) {
    if (!less || !greater) return less ? less : greater;
    return outranks(*less, *greater) ? over(*less, less->left, join(less->right, greater))
                                     : over(*greater, join(less, greater->left), greater->right);
  }

  static Link with(const Link& link, const Node& added) {
    const std::string& key = added.entry->first;
    if (!link || !outranks(*link, added)) {
      Parts parts = split(link, key);
      return over(added, std::move(parts.less), std::move(parts.greater));
    }
    return key < link->entry->first ? over(*link, with(link->left, added), link->right)
                                    : over(*link, link->left, with(link->right, added));
  }

  static Link without(const Link& link, std::string_view key) {
    if (key == link->entry->first) return join(link->left, link->right);
    return key < link->entry->first ? over(*link, without(link->left, key), link->right)
                                    : over(*link, link->left, without(link->right, key));
  }

  template <class Visit>
  static void compare(const Link& before, const Link& after, Visit& visit) {
    if (before == after) return;
    const Node& top = !after || (before && outranks(*before, *after)) ? *before : *after;
    const Parts old = split(before, top.entry->first);
    const Parts fresh = split(after, top.entry->first);
    const auto value_in = [](const Node* node) { return node == nullptr ? nullptr : &node->entry->second; };
    compare(old.less, fresh.less, visit);
    if (value_in(old.equal) != value_in(fresh.equal))
      visit(top.entry->first, value_in(old.equal), value_in(fresh.equal));
    compare(old.greater, fresh.greater, visit);
  }

  Link root_;
};

}  // namespace drover
