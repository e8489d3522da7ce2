"""A replica at its disk's reserve, on a full disk, and at its limit of open files."""

import errno
import os
import random
import resource
import shutil
import subprocess
from pathlib import Path

import nbd
import pytest

from images import MIB
from processes import ENGINE, HOST, wait_until
from volumes import Replica, Volume

RESERVE = 16 * MIB


def data(size, seed=0):
    return random.Random(seed).randbytes(size)


def free():
    return shutil.disk_usage("disk").free


def write_until_full(volume, offset, step=MIB // 4):
    """Returns where it stopped."""
    with volume.client() as client, pytest.raises(nbd.Error) as failure:
        while True:
            client.pwrite(b"x" * step, offset)
            offset += step
    assert failure.value.errnum == errno.ENOSPC
    return offset


def on_disk(processes, name, *flags):
    return Volume(processes, name, [Replica(processes, f"disk/{name}", "--size", "128M", *flags)])


def test_many_replicas_leave_the_reserve_and_resume(processes, mount):
    mount("disk", "ext4", "96M")
    volumes = [on_disk(processes, f"vol-{index}", "--reserve", RESERVE) for index in range(4)]
    volumes[0].write(0, data(8 * MIB))
    Path("source").write_bytes(data(96 * MIB))
    for writer in [processes.start("nbdcopy", "source", volume.uri) for volume in volumes[1:]]:
        writer.ends_with(1, "No space left")
    end = write_until_full(volumes[0], 8 * MIB)
    assert RESERVE - MIB < free() < RESERVE + MIB
    assert "down to its reserve" in volumes[0].replica.process.output()

    volumes[0].write(0, data(8 * MIB, 1))
    with volumes[0].client() as client:
        assert client.pread(MIB, end) == bytes(MIB)
        client.trim(4 * MIB, 0)
        client.pwrite(data(MIB), end)


def test_zeros_that_were_kept_allocated_can_be_written_at_the_reserve(processes, mount):
    mount("disk", "ext4", "48M")
    volume = on_disk(processes, "vol", "--reserve", RESERVE)
    with volume.client() as client:
        client.zero(4 * MIB, 0, nbd.CMD_FLAG_NO_HOLE)
    write_until_full(volume, 4 * MIB)
    volume.write(0, data(4 * MIB))


def test_a_rebuild_stops_at_the_reserve(processes, mount):
    mount("disk", "tmpfs", "24M")
    volume = Volume.empty(processes, "vol", "32M")
    volume.write(0, data(16 * MIB))
    target = Replica(processes, "disk/target", "--size", "32M", "--reserve", RESERVE)
    volume.refuses("No space left", "add-replica", target.url)
    assert free() > RESERVE - MIB and volume.modes() == ["RW", "ERR"]


@pytest.mark.parametrize("kind", ["ext4", "tmpfs"])
@pytest.mark.parametrize("reserve", [0, RESERVE])
def test_deleting_snapshots_frees_space_when_there_is_none(processes, mount, kind, reserve):
    mount("disk", kind, "80M")
    volume = on_disk(processes, "vol", "--reserve", reserve)
    for offset, name in (0, "old"), (6 * MIB, "new"):
        volume.write(offset, data(12 * MIB, offset))
        volume.cli("snapshot", "create", name)
    end = write_until_full(volume, 10 * MIB, 64 * 1024)
    expected = volume.content()
    for name in "old", "new":
        if not reserve:
            subprocess.run(["dd", "if=/dev/urandom", f"of=disk/filler-{name}", "bs=4k"], capture_output=True)
        before = free()
        volume.cli("snapshot", "rm", name)
        volume.purge()
        wait_until(lambda: free() > before + 5 * MIB, "the space")
        assert volume.content() == expected
    volume.write(end, data(4 * MIB))


class LimitedReplica(Replica):
    def start(self):
        command = ENGINE, "replica", self.directory, "--listen", f"{HOST}:{self.port}", *self.flags
        self.process = self.processes.start("prlimit", "--nofile=80", *command, port=self.port)


def attempt(volume, *words):
    done = subprocess.run(list(map(str, volume.command(*words))), capture_output=True, text=True)
    assert done.returncode == 0 or "too many open files" in done.stderr.lower(), done.stderr
    return done.returncode == 0


@pytest.mark.parametrize("count", [1, 2])
def test_a_snapshot_at_the_limit_of_open_files_is_refused(processes, count):
    volume = Volume(processes, "vol", [LimitedReplica(processes, f"vol-{n}", "--size", MIB) for n in range(count)])
    taken = 0
    while attempt(volume, "snapshot", "create", f"s{taken}"):
        volume.write(taken * 4096, data(4096))
        taken += 1
    assert 5 < taken < 40
    expected = (data(4096) * taken).ljust(MIB, b"\0")
    volume.add(Replica(processes, "added", "--size", MIB))
    volume.process.stop()
    for replica in volume.replicas:
        replica.process.stop()
        replica.start()
    volume.start()
    assert volume.content() == expected
    volume.cli("snapshot", "rm", "s0", "s1", "s2", "s3", "s4")
    volume.purge()
    volume.cli("snapshot", "create", "again")
    assert volume.modes() == ["RW"] * (count + 1)
    volume.assert_replicas_hold(expected)


def test_no_change_faults_the_volume_however_few_files_it_can_open(processes):
    volume = Volume.empty(processes, "vol", MIB)
    pid = volume.replica.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    volume.write(0, data(MIB))
    outcomes = set()
    for room in range(0, 20):
        volume.cli("snapshot", "create", "old")
        volume.write(0, data(MIB))
        volume.cli("snapshot", "create", f"kept-{room}")
        used = {int(name) for name in os.listdir(f"/proc/{pid}/fd")}
        limit = [number for number in range(1000) if number not in used][room]
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, limits[1]))
        outcomes.add(("snapshot", attempt(volume, "snapshot", "create", f"tight-{room}")))
        outcomes.add(("revert", attempt(volume, "snapshot", "revert", f"kept-{room}")))
        attempt(volume, "expand", "--size", MIB + 4096 * (room + 1))
        volume.write(0, data(MIB))
        volume.cli("snapshot", "rm", *(volume.json("snapshot", "info").keys() - {"volume-head", f"kept-{room}"}))
        volume.purge()
        assert volume.content()[:MIB] == data(MIB) and "old" not in volume.json("snapshot", "info")
        resource.prlimit(pid, resource.RLIMIT_NOFILE, limits)
    assert len(outcomes) == 4, "each should have been both refused and done"


@pytest.mark.parametrize("mode", ["full-copy", "linked", "lazy"])
def test_a_clone_at_the_limit_of_open_files_is_refused(processes, mode):
    source, target = Volume.empty(processes, "source", MIB), Volume.empty(processes, "target", MIB)
    for index in range(4):
        source.write(index * MIB // 4, data(MIB // 4))
        source.cli("snapshot", "create", f"s{index}")
    pid = target.replica.process.pid
    hard = resource.prlimit(pid, resource.RLIMIT_NOFILE)[1]
    first = len(os.listdir(f"/proc/{pid}/fd")) + 2
    for limit in range(first, first + 40):
        resource.prlimit(pid, resource.RLIMIT_NOFILE, (limit, hard))
        if attempt(target, *source.as_source("s3"), "--mode", mode):
            break
        assert target.content() == bytes(MIB)
    assert limit > first and target.content() == data(MIB // 4) * 4
