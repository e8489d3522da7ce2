#pragma once

#include <span>
#include <string>
#include <vector>

namespace drover {

// A program's commands as plain data, from which its manual page and its completions are made.
struct Outline {
  struct Argument {
    // Like -o and --output; or the one name of a positional argument.
    std::vector<std::string> names;
    // Like FILE or table|json. Empty if it takes no value.
    std::string type;
    std::string help;
    bool is_required = false;

    bool is_positional() const { return !names.front().starts_with('-'); }
  };

  std::vector<std::string> names;  // Its own, and then its aliases.
  std::string summary;
  std::vector<std::string> examples;
  std::vector<Argument> arguments;
  std::vector<Outline> commands;
};

// In roff, for section 1.
std::string manual_page(const Outline& program, const std::string& version);

// What the last of `words`, which follow the program's name, may become. Where a positional argument is due,
// it is one line that names it, like ":volume get NAME".
std::vector<std::string> completions(const Outline& program, std::span<const std::string> words);

}  // namespace drover
