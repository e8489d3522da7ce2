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

// The path of the drover-engine that is installed beside this program.
Result<std::string> find_engine_program();

}  // namespace drover
