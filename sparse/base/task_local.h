#pragma once

#include <algorithm>
#include <utility>

#include "sparse/base/runtime.h"

namespace drover {

enum class Inherited : bool { kNo, kYes };

// As thread_local, but it follows a task from thread to thread. Declare it at namespace scope. If it is
// inherited, a new task shares the value of the task that starts it.
template <class T, Inherited Inheritance = Inherited::kNo>
class TaskLocal {
 public:
  // Gives the variable a value for as long as it lives.
  class Scope {
   public:
    Scope(const TaskLocal& variable, std::shared_ptr<T> value)
        : variable_{variable}, outer_{std::exchange(variable.slot(), std::move(value))} {}
    // For a value that outlives every task which sees it.
    Scope(const TaskLocal& variable, T& value) : Scope{variable, {std::shared_ptr<void>{}, &value}} {}
    Scope(const Scope&) = delete;
    Scope& operator=(const Scope&) = delete;
    ~Scope() { variable_.slot().swap(outer_); }

   private:
    const TaskLocal& variable_;
    std::shared_ptr<void> outer_;
  };

  // Null if this task has no value.
  T* get() const {
    for (const TaskLocals::Entry& entry : this_task().locals.entries) {
      if (entry.variable == this) return static_cast<T*>(entry.value.get());
    }
    return nullptr;
  }

  // A value that is made here lasts until the task ends.
  T& get_or_create() const {
    if (T* value = get()) return *value;
    const auto value = std::make_shared<T>();
    slot() = value;
    return *value;
  }

 private:
  std::shared_ptr<void>& slot() const {
    std::vector<TaskLocals::Entry>& entries = this_task().locals.entries;
    const auto found = std::ranges::find(entries, this, &TaskLocals::Entry::variable);
    if (found != entries.end()) return found->value;
    entries.push_back({this, nullptr, Inheritance == Inherited::kYes});
    return entries.back().value;
  }
};

}  // namespace drover
