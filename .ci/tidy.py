"""Runs clang-tidy on each source file of the build, unless the same input has passed before."""

import hashlib
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BUILD = ROOT / "build"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "drover-tidy")
TIDY = ["clang-tidy-19", "--quiet", "-p", str(BUILD), "--extra-arg=-Wno-unknown-warning-option"]


def fingerprint(command: str, settings: bytes) -> str:
    """Covers the flags and every file that the compiler reads, wherever the checkout lies."""
    words = shlex.split(command)
    del words[words.index("-o"):words.index("-o") + 2]
    listing = subprocess.run([*words, "-M"], cwd=BUILD, capture_output=True, text=True, check=True).stdout
    digest = hashlib.sha256(settings + command.replace(str(ROOT), "").encode())
    for name in shlex.split(listing.replace("\\\n", " "))[1:]:
        digest.update((BUILD / name).read_bytes())
    return digest.hexdigest()


def passes(entry: dict[str, str], settings: bytes) -> bool:
    stamp = CACHE / fingerprint(entry["command"], settings)
    if not stamp.exists():
        done = subprocess.run([*TIDY, entry["file"]], capture_output=True, text=True)
        if done.returncode != 0:
            print(done.stdout or done.stderr, flush=True)
            return False
        stamp.touch()
    return True


def main() -> None:
    CACHE.mkdir(parents=True, exist_ok=True)
    settings = subprocess.run([TIDY[0], "--version"], capture_output=True, check=True).stdout
    settings += b"".join(path.read_bytes() for path in (ROOT / ".clang-tidy", ROOT / "tests/.clang-tidy"))
    entries = json.loads((BUILD / "compile_commands.json").read_text())
    ours = [entry for entry in entries if BUILD not in Path(entry["file"]).parents]
    with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        failed = list(pool.map(lambda entry: passes(entry, settings), ours)).count(False)
    print(f"clang-tidy: {failed} of {len(ours)} files have findings")
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
