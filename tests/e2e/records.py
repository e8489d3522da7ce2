"""Putting a cluster's records back to an earlier state, as an operator would from a backup."""

import shutil
from pathlib import Path

from clusters import DROVER
from processes import ENGINE, run


def remove_store(cluster):
    for path in cluster.folder.glob("manager.db*"):
        path.unlink()


def lose_records(cluster):
    cluster.manager.stop()
    remove_store(cluster)
    cluster.start_manager()


class SavedByCommand:
    """`store save` and `store restore`."""

    def __init__(self, cluster):
        self.cluster = cluster
        cluster.cli("store", "save", "records.json")

    def restore(self):
        self.cluster.manager.crash()
        remove_store(self.cluster)
        run(DROVER, "store", "restore", "records.json", "--store", f"sqlite:{self.cluster.folder}/manager.db")
        self.cluster.start_manager()


class CopiedFiles:
    """The store's files, so that nothing tells the manager that they are old."""

    def __init__(self, cluster):
        self.cluster = cluster
        cluster.manager.crash()
        self.copy(cluster.folder, Path("copied"))
        cluster.start_manager()

    @staticmethod
    def copy(source, target):
        target.mkdir(exist_ok=True)
        for path in source.glob("manager.db*"):
            shutil.copy(path, target)

    def restore(self):
        self.cluster.manager.crash()
        remove_store(self.cluster)
        self.copy(Path("copied"), self.cluster.folder)
        self.cluster.start_manager()


def dumped(directory):
    run(ENGINE, "dump", directory, "--output", "dump.img")
    return Path("dump.img").read_bytes()


def events(cluster, name):
    return "\n".join(each["message"] for each in cluster.json("volume", "events", name))
