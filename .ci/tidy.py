"""Runs clang-tidy on each source file of the build, unless the same input has passed before.

Most of its time goes on the libraries' headers, so the files of a target are checked as one where they compile so.
"""

import hashlib
import json
import os
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "drover-tidy")
DATABASE = BUILD / "tidy"
TIDY = ["clang-tidy-19", "--quiet", "-p", str(DATABASE), "--extra-arg=-Wno-unknown-warning-option",
        "--extra-arg=-Wthread-safety", r"--header-filter=/(sparse|engine|manager|csi|tests|bench)/.*\.(h|cpp)$"]
MAX_FILES_AS_ONE = 16


def own_entries() -> dict[str, dict[str, str]]:
    """The build's commands for the project's own files. Each file of a unity build gets a command of its own."""
    entries = {}
    for entry in json.loads((BUILD / "compile_commands.json").read_text()):
        unit = Path(entry["file"])
        target = entry["command"].partition(" -o ")[2].partition(".dir/")[0]
        is_unity = unit.parent.name == "Unity"
        for file in re.findall(r'^#include "(.+)"', unit.read_text(), re.MULTILINE) if is_unity else [str(unit)]:
            if BUILD not in Path(file).parents:
                command = shlex.join([*flags_of(entry), "-o", target, "-c", file])
                entries[file] = {"directory": entry["directory"], "file": file, "command": command}
    return entries


def flags_of(entry: dict[str, str]) -> list[str]:
    words = shlex.split(entry["command"])
    return words[:words.index("-o")]


def stamp_of(entry: dict[str, str], settings: bytes) -> Path:
    """Covers the flags and every file that the compiler reads, wherever the checkout lies."""
    listing = subprocess.run([*flags_of(entry), entry["file"], "-M"], cwd=BUILD, capture_output=True, text=True,
                             check=True).stdout
    digest = hashlib.sha256(settings + entry["command"].replace(str(ROOT), "").encode())
    for name in shlex.split(listing.replace("\\\n", " "))[1:]:
        digest.update((BUILD / name).read_bytes())
    return CACHE / digest.hexdigest()


def tidy(files: list[str], *flags: str) -> tuple[set[str], str]:
    """Gives the files that fail, which is all unless only some are to blame, and the findings."""
    included = (f"--extra-arg=-include{file}" for file in files[:-1])
    done = subprocess.run([*TIDY, *flags, *included, files[-1]], capture_output=True, text=True)
    if done.returncode == 0:
        return set(), ""
    blamed = set(re.findall(r"^(\S+):\d+:\d+: error", done.stdout, re.MULTILINE))
    return blamed if blamed and blamed <= set(files) else set(files), done.stdout or done.stderr


def failing(files: list[str]) -> set[str]:
    clashing = tidy(files, "--checks=-*,bugprone-terminating-continue")[0] if len(files) > 1 else set()
    if clashing:
        apart = [file for file in files if file in clashing] if len(clashing) < len(files) else files[::2]
        return failing(apart) | failing([file for file in files if file not in apart])
    failed, findings = tidy(files, "--checks=-bugprone-suspicious-include")
    print(findings, end="", flush=True)
    return failed


def main() -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    settings = subprocess.run([TIDY[0], "--version"], capture_output=True, check=True).stdout
    settings += b"".join(path.read_bytes() for path in (ROOT / ".clang-tidy", ROOT / "tests/.clang-tidy"))
    ours = own_entries()
    DATABASE.mkdir(exist_ok=True)
    (DATABASE / "compile_commands.json").write_text(json.dumps(list(ours.values())))
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        stamps = dict(zip(ours, pool.map(lambda entry: stamp_of(entry, settings), ours.values())))
        targets: dict[str, list[str]] = {}
        for file, entry in ours.items():
            if not stamps[file].exists():
                targets.setdefault(entry["command"].partition(" -c ")[0], []).append(file)

        def count_failing(files: list[str]) -> int:
            failed = failing(files)
            for file in set(files) - failed:
                stamps[file].touch()
            return len(failed)
        groups = [files[at:at + MAX_FILES_AS_ONE] for files in targets.values()
                  for at in range(0, len(files), MAX_FILES_AS_ONE)]
        count = sum(pool.map(count_failing, sorted(groups, key=len, reverse=True)))
    print(f"clang-tidy: {count} of {len(ours)} files have findings")
    sys.exit(1 if count else 0)


if __name__ == "__main__":
    main()
