"""What each format version has stored still opens. The archives in tests/formats never change.

A release that changes a format adds one, written by itself: DROVER_WRITE_FORMAT=N tests/run -R e2e.formats
"""

import os
import shutil
from pathlib import Path

import pytest

from clusters import Cluster
from images import KIB, MIB, assert_same, noise
from processes import ENGINE, ROOT, run, wait_until
from volumes import Replica, Volume

ARCHIVES = ROOT / "tests/formats"
FIRST = noise(8 * KIB).ljust(2 * MIB - 512, b"\0") + b"end".ljust(512, b".")
SECOND = bytes(4 * KIB) + b"second" + FIRST[4 * KIB + 6:]
HEAD = SECOND[:MIB] + b"head" + SECOND[MIB + 4:]
OWN = b"own" + FIRST[3:]
CONTENTS = {"db": HEAD, "linked": OWN, "lazy": OWN, "shallow": FIRST, "above": OWN, "restored": SECOND}


def use_backups(cluster):
    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")


def crash_a_replica(processes, directory):
    """Its last writes are flushed, and only the journal knows of them."""
    volume = Volume(processes, "crashed", [Replica(processes, directory, "--size", len(FIRST))])
    with volume.client() as client:
        client.pwrite(FIRST, 0)
        client.flush()
        client.trim(4 * KIB, 0)
        for offset, data in (4 * KIB, b"second"), (MIB, b"head"):
            client.pwrite(data, offset)
            client.flush()
        volume.replica.process.crash()
    volume.process.crash()


def write_archive(processes, path):
    home = Path("/tmp/drover-format")  # The records hold its path.
    cluster = Cluster(processes, home / "cluster").start_all_in_one("--nodes", 2)
    try:
        cluster.cli("setting", "set", "default-replicas", 2)
        use_backups(cluster)
        cluster.make("db", FIRST, "--label", "kind=database")
        cluster.cli("snapshot", "create", "db", "first", "--keep")
        cluster.cli("backup", "create", "db", "first", "--snapshot", "first", "--wait")
        cluster.write("db", 0, SECOND[:4 * KIB + 6])
        cluster.cli("backup", "create", "db", "second", "--wait")
        cluster.write("db", MIB, b"head")
        for mode, *flags in ("linked",), ("lazy", "--manual-flatten"), ("shallow",):
            cluster.cli("volume", "create", mode, "--from", "snap://db/first", "--mode", mode, *flags)
        cluster.cli("volume", "create", "restored", "--from", "bk://db/second", "--wait")
        Path("base.img").write_bytes(FIRST)
        cluster.cli("image", "create", "base", "base.img")
        cluster.cli("volume", "create", "above", "--backing-image", "base")
        for name in "linked", "lazy", "above":
            cluster.write(name, 0, b"own")
        for name in CONTENTS:
            cluster.cli("volume", "detach", name)
        for name in CONTENTS:
            cluster.await_rest(name)
        cluster.manager.stop()
        crash_a_replica(processes, home / "crashed")
        run("tar", "--create", "--xz", "--sparse", "--sort=name", "--numeric-owner", "--exclude=*.log", "--file", path,
            "--directory", home, "cluster", "crashed")
    finally:
        cluster.end()
        shutil.rmtree(home)


def test_the_newest_archive_is_there(processes):
    if number := os.environ.get("DROVER_WRITE_FORMAT"):
        assert not (ARCHIVES / f"{number}.tar.xz").exists()
        write_archive(processes, ARCHIVES / f"{number}.tar.xz")
    assert (ARCHIVES / "3.tar.xz").exists()


@pytest.mark.parametrize("archive", sorted(ARCHIVES.glob("*.tar.xz")), ids=lambda path: path.name)
def test_replicas_the_store_and_backups_open_whole(processes, archive):
    run("tar", "--extract", "--file", archive)
    for directory in Path("cluster").glob("*/replicas/db-*"):
        for flags, expected in ((), HEAD), (("--snapshot", "first"), FIRST):
            run(ENGINE, "dump", directory, "--output", "dump.img", *flags)
            assert_same("dump.img", expected)
    cluster = Cluster(processes).start_all_in_one("--nodes", 2)
    try:
        assert cluster.volume("db")["labels"] == {"kind": "database"} and cluster.snapshots("db") == ["first"]
        assert len(cluster.rest("GET", "/v1/backups?cached=true")[1]["items"]) == 2
        use_backups(cluster)
        cluster.cli("volume", "create", "first", "--from", "bk://db/first", "--wait")
        for name, expected in {**CONTENTS, "first": FIRST}.items():
            assert_same(cluster.content(name), expected)
        assert int(cluster.json("backup", "create", "db", "third", "--wait")["readBytes"]) < MIB + 16 * KIB
        for name in "lazy", "linked":
            cluster.cli("volume", "flatten", name, "--wait")
            assert_same(cluster.content(name), OWN)
        wait_until(lambda: all(each["robustness"] == "healthy" for each in cluster.json("volume", "ls")))
    finally:
        cluster.end()


@pytest.mark.parametrize("archive", sorted(ARCHIVES.glob("*.tar.xz"))[1:], ids=lambda path: path.name)
def test_a_journal_that_a_crash_has_left_is_replayed(processes, archive):
    run("tar", "--extract", "--file", archive)
    run(ENGINE, "dump", "crashed", "--output", "dump.img")
    assert_same("dump.img", HEAD)
    assert_same(Volume(processes, "crashed", [Replica(processes, "crashed")]).content(), HEAD)
