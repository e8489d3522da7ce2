"""Holds transfers at a chosen place, with the pause points of sparse/transfer/pause_point.h."""

from pathlib import Path

from processes import wait_until


class Pause:
    """Acts on every process that has `folder` as its DROVER_PAUSE_DIR."""

    def __init__(self, folder):
        self.folder = Path(folder).absolute()
        self.folder.mkdir()

    def at(self, offset, point="send"):
        """Batches that begin at or past `offset` wait, and so does the commit. So 1 lets just the first through."""
        draft = self.folder / "draft"
        draft.write_text(str(offset))
        draft.rename(self.folder / point)

    def held(self):
        """The pid and the offset of each batch that waits. A process that was killed leaves its own behind."""
        return [tuple(map(int, path.name.split(".")[1:3])) for path in self.folder.glob("*.*")]

    def await_held(self, processes=1):
        wait_until(lambda: len({pid for pid, _ in self.held()}) >= processes, "a transfer to pause")

    def release(self):
        """Opens every point."""
        for path in list(self.folder.iterdir()):
            path.unlink(missing_ok=True)
