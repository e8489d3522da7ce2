"""The images that are cloned."""

import os
import random
import shutil
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB
BLOCK = 4 * KIB
SEED = 20260101


def write_runs(path: Path, size: int, offsets: list[int], length: int) -> None:
    generator = random.Random(SEED)
    with open(path, "wb") as image:
        image.truncate(size)
        for offset in offsets:
            os.pwrite(image.fileno(), generator.randbytes(length), offset)


def make_dense(path: Path) -> None:
    write_runs(path, 4 * GIB, [run * 128 * MIB for run in range(32)], 64 * MIB)


def scatter_blocks(path: Path, size: int, count: int) -> None:
    even_blocks = random.Random(SEED).sample(range(0, size // BLOCK, 2), count)
    write_runs(path, size, sorted(block * BLOCK for block in even_blocks), BLOCK)


def make_fragmented(path: Path) -> None:
    scatter_blocks(path, 4 * GIB, 50_000)


def make_vast(path: Path) -> None:
    write_runs(path, 1024 * GIB, [run * 16 * GIB for run in range(64)], MIB)


def system_files() -> Iterator[Path]:
    for top in ("/usr/include", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/share"):
        for folder, subfolders, names in os.walk(top):
            subfolders.sort()
            paths = (Path(folder, name) for name in sorted(names))
            yield from (path for path in paths if path.is_file() and not path.is_symlink() and os.access(path, os.R_OK))


def make_filesystem(path: Path) -> None:
    tree = path.with_suffix(".tree")
    total = 0
    for file in system_files():
        if total >= GIB:
            break
        copy = tree / file.relative_to("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
        total += copy.stat().st_size
    with open(path, "wb") as image:
        image.truncate(4 * GIB)
    subprocess.run(["/sbin/mke2fs", "-q", "-t", "ext4", "-d", tree, path], check=True)
    shutil.rmtree(tree)


def data_extents(path: Path) -> Iterator[tuple[int, int]]:
    """The offset and length of each allocated run."""
    with open(path, "rb") as image:
        end = 0
        while True:
            try:
                begin = os.lseek(image.fileno(), end, os.SEEK_DATA)
            except OSError:
                return
            end = os.lseek(image.fileno(), begin, os.SEEK_HOLE)
            yield begin, end - begin


@dataclass(frozen=True)
class Workload:
    name: str
    make: Callable[[Path], None]
    link: str | None = None  # A rate in tc's words; None for bare loopback.


WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("dense", make_dense),
        Workload("fragmented", make_fragmented),
        Workload("filesystem", make_filesystem),
        Workload("vast", make_vast),
        Workload("filesystem-1gbit", make_filesystem, link="1gbit"),
    )
}
