"""Many volumes in one `drover-engine data-plane`."""

import contextlib
import json
import os
import re
import shutil
from pathlib import Path

import grpc
import nbd
import pytest
from images import MIB, assert_same, noise
from processes import ENGINE, HOST, PATIENCE, free_port, is_listening, refused, run, wait_until
from volumes import Replica, Volume


class HostedReplica(Replica):
    """Takes the data plane in place of `processes`."""

    def start(self):
        self.name = f"{HOST}:{self.port}"
        run(ENGINE, "replica", self.directory, "--listen", self.name, *self.flags, *self.processes.flag)


class HostedVolume(Volume):
    def start(self):
        run(*self.controller_command(), "--name", self.name, *self.processes.flag)


class DataPlane:
    def __init__(self, processes):
        port = free_port()
        self.address = f"{HOST}:{port}"
        self.flag = "--data-plane", self.address
        self.process = processes.start(ENGINE, "data-plane", "--listen", self.address, port=port)

    def volume(self, name, replicas=3, folder=".", size="16MiB"):
        hosted = [HostedReplica(self, f"{folder}/{name}-{index}", "--size", size) for index in range(replicas)]
        return HostedVolume(self, name, hosted, "--engine-replica-timeout", PATIENCE)

    def instances(self):
        return json.loads(run(ENGINE, "instance", "ls", *self.flag).stdout)

    def stop(self, name):
        return run(ENGINE, "instance", "stop", name, *self.flag).stderr

    def threads(self):
        return int(re.search(r"Threads:\s*(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[1])


@pytest.fixture
def plane(processes):
    return DataPlane(processes)


def dumped(replica):
    run(ENGINE, "dump", replica.directory, "--output", "dump.img")
    return "dump.img"


def test_hosted_volumes_are_written_cloned_and_closed_cleanly(plane):
    source, copy, content = plane.volume("source"), plane.volume("copy"), noise(16 * MIB)
    source.write(0, content)
    source.cli("snapshot", "create", "snap")
    copy.cli(*source.as_source())
    assert_same(copy.content(), content)
    assert sorted((each["kind"], each["state"]) for each in plane.instances().values()) == \
        2 * [("controller", "RUNNING")] + 6 * [("replica", "RUNNING")]

    plane.process.stop()
    for replica in source.replicas + copy.replicas:
        assert_same(dumped(replica), content)


def test_a_volume_goes_on_after_its_data_plane_is_killed(processes, plane):
    volume, content = plane.volume("vol"), noise(16 * MIB)
    volume.write(0, content)
    plane.process.crash()
    again = DataPlane(processes)
    for part in *volume.replicas, volume:
        part.processes = again
        part.start()
    assert_same(volume.content(), content)
    wait_until(lambda: volume.modes() == ["RW"] * 3)


def test_hosted_and_separate_replicas_make_one_volume(processes, plane):
    replicas = [HostedReplica(plane, "hosted", "--size", "4MiB"), Replica(processes, "separate", "--size", "4MiB")]
    volume, content = HostedVolume(plane, "vol", replicas), noise(4 * MIB)
    volume.write(0, content)
    plane.stop("vol")
    plane.stop(replicas[0].name)
    assert_same(dumped(replicas[0]), content)
    assert_same(replicas[1].dump(), content)


def test_stopping_one_instance_leaves_the_others(plane):
    kept, stopped = plane.volume("kept", 1), plane.volume("stopped", 1)
    with kept.client() as client:
        assert plane.stop("stopped") == plane.stop(stopped.replica.name) == ""
        assert "there is no instance" in plane.stop("stopped")
        client.pwrite(b"still here", 0)
        assert client.pread(10, 0) == b"still here"
    assert set(plane.instances()) == {"kept", kept.replica.name}
    assert not is_listening(stopped.port) and not is_listening(stopped.replica.port)


def test_a_start_can_be_repeated_but_not_with_other_settings(plane):
    volume = plane.volume("vol", 1)
    volume.replica.start()
    volume.start()
    refused("already runs with other settings", *volume.controller_command(), "--name", "vol", "--salvage", *plane.flag)
    address = f"{HOST}:{free_port()}"
    refused("in use", ENGINE, "replica", volume.replica.directory, "--listen", address, *plane.flag)
    refused("missing", ENGINE, "replica", "missing", "--listen", address, *plane.flag)
    assert set(plane.instances()) == {"vol", volume.replica.name}


def test_a_change_is_pushed_to_whoever_watches(plane):
    with grpc.insecure_channel(plane.address, [("grpc.enable_http_proxy", 0)]) as channel:
        updates = channel.unary_stream("/drover.v1.DataPlaneService/InstanceWatch")(b"", timeout=PATIENCE)
        assert next(updates) == b""
        replica = HostedReplica(plane, "watched", "--size", "1MiB")
        assert b"watched" in next(updates)
        plane.stop(replica.name)
        assert b"" in updates
        updates.cancel()


def test_threads_do_not_grow_with_volumes_or_connections(plane):
    plane.volume("first")
    with_one = plane.threads()
    volumes = [plane.volume(f"vol{number}") for number in range(30)]
    with contextlib.ExitStack() as stack:
        for client in [stack.enter_context(volume.client()) for volume in 3 * volumes]:
            client.pwrite(b"data", 0)
        wait_until(lambda: plane.threads() - with_one < len(volumes) // 2, "the spare threads to end")


def test_a_replica_that_fails_is_reopened_alone(mount, plane):
    mount("small", "ext4", "64MiB")
    volume, neighbour, content = plane.volume("vol", 2), plane.volume("neighbour", 1), noise(MIB)
    failing = HostedReplica(plane, "small/replica", "--size", "16MiB")
    volume.add(failing)
    with neighbour.client() as client:
        # An immutable file refuses writes even through a descriptor that is open.
        maps = list(Path(failing.directory).glob("volume-head-*.map"))
        run("chattr", "+i", *maps)
        volume.write(0, content)
        wait_until(lambda: plane.instances()[failing.name]["state"] == "REOPENING")
        run("chattr", "-i", *maps)
        wait_until(lambda: plane.instances()[failing.name]["state"] == "RUNNING")
        client.pwrite(b"unharmed", 0)
    assert {name for name, each in plane.instances().items() if each["reopenings"]} == {failing.name}
    volume.cli("add-replica", failing.url)
    assert volume.modes() == ["RW"] * 3
    plane.process.stop()
    assert_same(dumped(failing), content + bytes(15 * MIB))


def test_a_replica_whose_files_are_gone_stays_readable(plane):
    volume, content = plane.volume("vol", 1), noise(16 * MIB)
    volume.write(0, content)
    shutil.rmtree(volume.replica.directory)
    with pytest.raises(nbd.Error):
        volume.write(0, content[:4096])
    wait_until(lambda: plane.instances()[volume.replica.name]["state"] == "FILES_LOST")
    assert_same(volume.content(), content)
    assert not os.path.exists(volume.replica.directory)


def test_a_paused_volume_and_a_hung_disk_hold_up_no_other(pause, mount, processes, plane):
    """`bench/run neighbours` measures the latency."""
    mount("disk", "ext4", "256MiB")
    paused, hung, third = plane.volume("paused"), plane.volume("hung", folder="disk"), plane.volume("third")
    block = nbd.Buffer.from_bytearray(bytearray(b"x" * 4096))
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(volume.client()) for volume in 16 * [paused, hung]]
        pause.at(0, "snapshot")
        snapshot = processes.start(*paused.command("snapshot", "create"))
        pause.await_held()
        run("/sbin/fsfreeze", "--freeze", "disk")
        try:
            writes = [(client, client.aio_pwrite(block, (16 * number + each) * 4096))
                      for number, client in enumerate(clients) for each in range(16)]
            third.write(0, noise(16 * MIB))
            added = plane.volume("added")
            third.write(0, content := noise(16 * MIB, seed=1))
            assert_same(third.content(), content)
            added.write(0, b"new")
            assert len(plane.instances()) == 16
            for client in clients:
                client.poll(0)
            assert not any(client.aio_command_completed(cookie) for client, cookie in writes)
        finally:
            run("/sbin/fsfreeze", "--unfreeze", "disk")
            pause.release()
        for client, cookie in writes:
            while not client.aio_command_completed(cookie):
                client.poll(-1)
    snapshot.ends_with(0)
    assert paused.modes() == hung.modes() == ["RW"] * 3


def test_clients_that_take_no_replies_starve_no_other(plane):
    """`bench/run stalled-readers` measures the memory."""
    volume, content = plane.volume("vol", 1, size="32MiB"), noise(32 * MIB)
    volume.write(0, content)
    sink, stalled = nbd.Buffer(32 * MIB), [nbd.NBD() for _ in range(8)]
    for handle in stalled:
        handle.connect_uri(volume.uri)
        handle.aio_pread(sink, 0)
    assert_same(volume.content(), content)
