"""Processes whose files are deleted, moved or replaced under them."""

import os
import shutil
from pathlib import Path

import nbd
import pytest

from images import MIB, fingerprint
from processes import ENGINE, HOST, free_port, run, wait_until
from volumes import Replica, Volume


def replace_with_copy():
    run("cp", "-a", "vol", "copy")
    shutil.rmtree("vol")
    os.rename("copy", "vol")


def overwrite_with_copy():
    run("cp", "-r", "vol", "copy")
    run("cp", "-rT", "copy", "vol")


ACCIDENTS = {"deleted": lambda: shutil.rmtree("vol"), "renamed": lambda: os.rename("vol", "other"),
             "replaced": replace_with_copy, "overwritten": overwrite_with_copy,
             "one layer deleted": lambda: os.remove("vol/volume-snap-snap.img")}


@pytest.mark.parametrize("accident", ACCIDENTS)
def test_no_flush_is_acknowledged_and_the_data_can_still_be_read(processes, accident):
    volume = Volume.empty(processes, "vol", MIB)
    volume.write(0, b"a" * MIB)
    volume.cli("snapshot", "create", "snap")
    with volume.client() as client:
        ACCIDENTS[accident]()
        for request in client.flush, lambda: client.pwrite(b"b", 0, nbd.CMD_FLAG_FUA), lambda: client.pwrite(b"b", 0):
            with pytest.raises(nbd.Error):
                request()
        assert client.pread(MIB, 0) == b"a" * MIB
    before = Path("vol").exists() and fingerprint("vol")
    volume.replica.process.terminate()
    volume.replica.process.ends_with(1, "the replica's files are gone")
    assert (Path("vol").exists() and fingerprint("vol")) == before


def test_an_idle_volume_drops_a_replica_that_was_moved_and_catches_it_up(processes, mount):
    mount("disk", "tmpfs")
    volume = Volume.replicated(processes, "vol", MIB, 2)
    volume.write(0, b"a" * MIB)
    moved = volume.replicas[1]
    run("mv", moved.directory, "disk/moved")
    wait_until(lambda: volume.modes() == ["RW", "ERR"])
    assert "files are gone" in volume.cli("info")
    volume.write(0, b"b" * 4096)
    moved.process.crash()
    moved.directory = "disk/moved"
    moved.start()
    volume.cli("add-replica", moved.url)
    volume.assert_replicas_hold((b"b" * 4096).ljust(MIB, b"a"))


def test_a_supervised_replica_exits_with_the_reason(processes):
    replica = Replica(processes, "vol", "--size", MIB, "--ready-file", "ready")
    shutil.rmtree("vol")
    replica.process.ends_with(1, "vol has been deleted or moved")


WATCHED = "--watch-ready-file", "--ready-file"


def test_each_process_exits_when_its_ready_file_goes(processes):
    unwatched = Replica(processes, "other", "--size", MIB, "--ready-file", "other.ready")
    wait_until(Path("other.ready").exists)
    os.remove("other.ready")
    replica = Replica(processes, "vol", "--size", MIB, *WATCHED, "replica.ready")
    volume = Volume(processes, "vol", [replica], *WATCHED, "controller.ready")
    volume.write(0, b"a" * MIB)
    volume.cli("snapshot", "create", "snap")
    reader = processes.start(ENGINE, "reader", "old", "--snapshot-name", "snap", "--replica", replica.url,
                             "--listen", f"{HOST}:{free_port()}", *WATCHED, "reader.ready")
    for name, process in ("reader", reader), ("controller", volume.process), ("replica", replica.process):
        wait_until(Path(f"{name}.ready").exists)
        os.remove(f"{name}.ready")
        process.ends_with(1, f"the ready file {name}.ready is gone")
    unwatched.process.stop()
    assert Path(replica.dump()).read_bytes() == b"a" * MIB
