#include <algorithm>
#include <sstream>
#include <utility>

#include "sparse/cli/outline.h"

namespace drover {
namespace {

// Where a command line has got to.
class Cursor {
 public:
  explicit Cursor(const Outline& program) { enter(program); }

  void pass(const std::string& word) {
    if (std::exchange(awaiting_value_, nullptr) != nullptr) return;
    const auto is_named = [&word](const auto& each) { return std::ranges::count(each.names, word) > 0; };
    if (word.starts_with('-')) {
      for (const Outline::Argument* flag : flags_) {
        if (is_named(*flag) && !flag->type.empty()) awaiting_value_ = flag;
      }
    } else if (const auto next = std::ranges::find_if(command_->commands, is_named);
               next != command_->commands.end()) {
      path_ += next->names.front() + " ";
      enter(*next);
    } else if (!positionals_.empty()) {
      positionals_.erase(positionals_.begin());
    }
  }

  std::vector<std::string> candidates(const std::string& begun) const {
    std::vector<std::string> words;
    if (awaiting_value_ != nullptr) {
      words = choices_in(awaiting_value_->type);
    } else if (begun.starts_with('-')) {
      for (const Outline::Argument* flag : flags_) words.push_back(flag->names.back());
    } else if (!positionals_.empty()) {
      return {":" + path_ + positionals_.front()};
    } else {
      for (const Outline& each : command_->commands) words.push_back(each.names.front());
    }
    std::erase_if(words, [&begun](const std::string& word) { return !word.starts_with(begun); });
    return words;
  }

 private:
  static std::vector<std::string> choices_in(const std::string& type) {
    std::vector<std::string> choices;
    if (std::ranges::any_of(type, [](char each) { return each >= 'A' && each <= 'Z'; })) return choices;
    std::istringstream words{type};
    for (std::string word; std::getline(words, word, '|');) choices.push_back(word);
    return choices;
  }

  // The flags of the enclosing commands stay.
  void enter(const Outline& command) {
    command_ = &command;
    for (const Outline::Argument& argument : command.arguments)
      argument.is_positional() ? positionals_.push_back(argument.names.front()) : flags_.push_back(&argument);
  }

  const Outline* command_ = nullptr;
  std::string path_;
  std::vector<const Outline::Argument*> flags_;
  std::vector<std::string> positionals_;
  const Outline::Argument* awaiting_value_ = nullptr;
};

}  // namespace

std::vector<std::string> completions(const Outline& program, std::span<const std::string> words) {
  Cursor cursor{program};
  if (words.empty()) return cursor.candidates("");
  for (const std::string& word : words.first(words.size() - 1)) cursor.pass(word);
  return cursor.candidates(words.back());
}

}  // namespace drover
