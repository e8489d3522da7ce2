"""A program that was written against the first release's installed library works with today's."""

import os
from pathlib import Path

from clusters import DROVER
from processes import BIN, ROOT, run


def test_a_program_of_the_first_release_builds_and_runs(processes):
    run("cmake", "--install", BIN.parent, "--component", "sparse", "--prefix", "prefix")
    sanitizers = os.environ.get("DROVER_SANITIZE")
    run("cmake", "-S", ROOT / "tests/outside/release-1", "-B", "build", "-G", "Ninja",
        f"-DCMAKE_PREFIX_PATH={Path('prefix').absolute()}",
        *([f"-DCMAKE_CXX_FLAGS=-fsanitize={sanitizers}"] if sanitizers else []))
    assert f"DroverSparse_DIR:PATH={Path('prefix').absolute()}/" in Path("build/CMakeCache.txt").read_text()
    run("cmake", "--build", "build")
    run(DROVER, "certs", "certs")
    processes.start("build/release-1-api", ".", "certs/node").ends_with(0, "all of it works")
