"""Holds transfers at a chosen place, with the pause points of sparse/transfer/pause_point.h."""

import contextlib
from pathlib import Path

from processes import wait_until


class Pause:
    """Acts on every process that has `folder` as its DROVER_PAUSE_DIR."""

    def __init__(self, folder):
        self.folder, self.point = Path(folder).absolute(), None
        self.folder.mkdir()

    def at(self, offset, point="send"):
        """Batches that begin at or past `offset` wait, and so does the commit. So 1 lets just the first through."""
        assert self.point in (None, point)
        self.point = point
        draft = self.folder / "draft"
        draft.write_text(str(offset))
        draft.rename(self.folder / point)

    def held(self):
        """The pid and the offset of each batch that waits. A process that was killed leaves its own behind."""
        return [tuple(map(int, path.name.split(".")[1:3])) for path in self.folder.glob(f"{self.point}.*")]

    def await_held(self, processes=1):
        wait_until(lambda: len({pid for pid, _ in self.held()}) >= processes, f"a transfer to pause at {self.point}")

    def release(self):
        (self.folder / self.point).unlink()
        for path in self.folder.glob(f"{self.point}.*"):
            with contextlib.suppress(FileNotFoundError):
                path.unlink()
        self.point = None
