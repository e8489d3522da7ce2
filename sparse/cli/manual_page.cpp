#include <fmt/format.h>

#include "sparse/cli/outline.h"

namespace drover {
namespace {

constexpr std::string_view kEnding = R"(.SH ENVIRONMENT
Flags outrank these.
.TP
.B DROVER_MANAGER
The default of \-\-manager.
.TP
.B DROVER_TOKEN
A bearer token for the manager.
.TP
.B DROVER_TLS_DIR
The default of \-\-tls\-dir.
.TP
.B DROVER_LOG_FORMAT
The default of \-\-log\-format.
.SH EXIT STATUS
0 for success, 1 for failure, and 2 for bad usage.
.SH SEE ALSO
.BR drover (1),
.BR drover\-csi (1),
.BR drover\-engine (1),
.BR drover\-sync (1),
and the manual in /usr/share/doc/drover.
)";

std::string escaped(std::string_view text) {
  std::string roff = text.starts_with('.') ? "\\&" : "";
  for (const char each : text) {
    switch (each) {
      case '\\':
        roff += "\\e";
        break;
      case '-':
        roff += "\\-";
        break;
      case '\'':
        roff += "\\(aq";
        break;
      case '`':
        roff += "\\(ga";
        break;
      default:
        roff += each;
    }
  }
  return roff;
}

std::string spelling_of(const Outline::Argument& argument) {
  const std::string names = escaped(fmt::format("{}", fmt::join(argument.names, ", ")));
  if (argument.is_positional()) return "\\fI" + names + "\\fR";
  return "\\fB" + names + "\\fR" + (argument.type.empty() ? "" : " \\fI" + escaped(argument.type) + "\\fR");
}

std::string synopsis_of(const Outline& command, const std::string& path) {
  std::string text = "\\fB" + escaped(path) + "\\fR";
  bool has_options = false;
  for (const Outline::Argument& argument : command.arguments) {
    if (argument.is_required) text += " " + spelling_of(argument);
    if (!argument.is_required && argument.is_positional()) text += " [" + spelling_of(argument) + "]";
    has_options |= !argument.is_required && !argument.is_positional();
  }
  return text + (has_options ? " [\\fIOPTION\\fR]..." : "") +
         (command.commands.empty() ? "" : " \\fICOMMAND\\fR");
}

std::string arguments_of(const Outline& command) {
  std::string text;
  for (const Outline::Argument& argument : command.arguments)
    text += fmt::format(".TP\n{}\n{}\n", spelling_of(argument), escaped(argument.help));
  return text;
}

std::string examples_of(const Outline& command) {
  std::string text;
  for (const std::string& line : command.examples) text += fmt::format(".IP $ 2\n{}\n", escaped(line));
  return text;
}

std::string commands_of(const Outline& parent, const std::string& path) {
  std::string text;
  for (const Outline& command : parent.commands) {
    const std::string own_path = path + " " + command.names.front();
    text += fmt::format(".SS \"{}\"\n{}\n.PP\n{}.\n{}{}{}", escaped(own_path), synopsis_of(command, own_path),
                        escaped(command.summary), arguments_of(command), examples_of(command),
                        commands_of(command, own_path));
  }
  return text;
}

std::string section(std::string_view title, const std::string& body) {
  return body.empty() ? "" : fmt::format(".SH {}\n{}", title, body);
}

}  // namespace

std::string manual_page(const Outline& program, const std::string& version) {
  const std::string& name = program.names.front();
  return fmt::format(".TH {} 1 \"\" \"Drover {}\"\n.nh\n.ad l\n", escaped(name), version) +
         section("NAME", fmt::format("{} \\- {}\n", escaped(name), escaped(program.summary))) +
         section("SYNOPSIS", synopsis_of(program, name) + "\n") + section("EXAMPLES", examples_of(program)) +
         section("OPTIONS", arguments_of(program)) + section("COMMANDS", commands_of(program, name)) +
         std::string{kEnding};
}

}  // namespace drover
