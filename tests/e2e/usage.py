"""What a program's help says of its commands and their arguments."""

import dataclasses
import functools
import re

from processes import run


@dataclasses.dataclass
class Usage:
    flags: dict  # The kind of value by each name of a flag: "SIZE", "on|off", or "" for none.
    positionals: list
    required: set
    commands: list  # The names of each, with the aliases last.


def section(text, title):
    """The first column."""
    body = re.search(rf"^{title}:\n((?: .*\n)*)", text, re.MULTILINE)
    return re.findall(r"^  (\S+(?: \S+)*)", body[1] if body else "", re.MULTILINE)


@functools.cache
def usage_of(program, *command):
    text = run(program, *command, "--help").stdout
    usage = Usage({}, [], set(), [entry.split(", ") for entry in section(text, "Subcommands")])
    for entry in section(text, "Options"):
        names, *words = entry.partition(" Excludes:")[0].split()
        usage.flags |= dict.fromkeys(names.split(","), words[0] if words else "")
        usage.required |= {names} if "REQUIRED" in words else set()
    for place, entry in enumerate(section(text, "Positionals")):
        usage.positionals.append(entry.split()[0])
        usage.required |= {place} if "REQUIRED" in entry else set()
    return usage


def commands_of(program, *command, aliases=False):
    """Each as a tuple of words, from `command` down."""
    yield command
    for names in usage_of(program, *command).commands:
        for name in names if aliases else names[:1]:
            yield from commands_of(program, *command, name, aliases=aliases)
