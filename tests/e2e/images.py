"""Making and comparing sparse files."""

import contextlib
import hashlib
import os
import random
import stat
from pathlib import Path

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB


def noise(length, seed=0):
    return random.Random(seed).randbytes(length)


def patch(path, offset, data):
    with open(path, "r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def make_image(path, size, runs):
    """`runs` are pairs of offset and length; the rest is holes."""
    with open(path, "wb") as file:
        file.truncate(size)
        for offset, length in runs:
            os.pwrite(file.fileno(), noise(length, seed=f"{path}{offset}"), offset)
    return Path(path)


def make_mixed_image(path, size=16 * MIB):
    """Long runs, scattered blocks, text and written zeros."""
    blocks = [(6 * MIB + index * 8 * KIB, 4 * KIB) for index in range(300)]
    make_image(path, size, [(0, 3 * MIB + 512), *blocks, (size - 700, 700)])
    patch(path, 10 * MIB, b"drover " * 300_000)
    patch(path, 13 * MIB, bytes(MIB))
    return Path(path)


def sha256(content):
    data = content if isinstance(content, (bytes, bytearray)) else Path(content).read_bytes()
    return hashlib.sha256(data).hexdigest()


def assert_same(left, right):
    """Each is bytes or a path."""
    assert sha256(left) == sha256(right)


def allocated(path):
    return os.stat(path).st_blocks * 512


def survey(folder, pattern, look):
    """What `look` says of each matching file. Starts over when a running process renames or removes one."""
    for _ in range(1000):
        with contextlib.suppress(FileNotFoundError):
            return {path: look(path) for path in Path(folder).glob(pattern) if stat.S_ISREG(path.stat().st_mode)}
    raise AssertionError(f"the files in {folder} keep going")


def space(folder, pattern="*"):
    """Each file counts once, however many names it has."""
    return sum({each.st_ino: each.st_blocks * 512 for each in survey(folder, pattern, os.stat).values()}.values())


def fingerprint(folder):
    """Without what a running replica writes in the background."""
    sums = survey(folder, "*", sha256)
    return {path.name: sums[path] for path in sums if path.suffix not in (".sums", ".tmp")}
