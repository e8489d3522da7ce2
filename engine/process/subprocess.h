#pragma once

#include <stop_token>
#include <string>
#include <vector>

#include "sparse/base/result.h"

namespace drover {

// Runs a program from PATH, without a shell. A failure's message has the start of what it printed.
// The program does not outlive a stop request, or this process.
Result<void> run_program(std::vector<std::string> arguments, const std::stop_token& stop);

struct ProgramOutcome {
  int status = 0;
  // The start of what it printed, on either stream.
  std::string output;
};
// The same, for a program whose exit status is an answer.
Result<ProgramOutcome> run_for_output(std::vector<std::string> arguments, const std::stop_token& stop);

// A program's output for an error message, in which a newline would show as an escape.
std::string on_one_line(const std::string& output);

// The path of another of Drover's programs, which is installed beside this one.
Result<std::string> find_sibling_program(const std::string& name);
inline Result<std::string> find_engine_program() { return find_sibling_program("drover-engine"); }
// mkfs and its kin lie where an ordinary PATH does not look. Call it before any thread starts.
void add_system_folders_to_path();

}  // namespace drover
