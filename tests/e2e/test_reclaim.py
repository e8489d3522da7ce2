"""Removed snapshots give back what the head has covered, without a purge."""

import random
from pathlib import Path

import pytest

from images import MIB
from processes import ENGINE, wait_until
from volumes import Replica, Volume

SIZE = 8 * MIB


def hidden_bytes(replica):
    return sum(path.stat().st_blocks * 512 for path in Path(replica.directory).glob("volume-snap-*.img"))


def with_removed_snapshot(volume):
    content = bytearray(random.Random(0).randbytes(SIZE))
    volume.write(0, content)
    volume.cli("snapshot", "create", "old")
    volume.cli("snapshot", "rm", "old")
    return content


def scatter(client, content, rng, count):
    for _ in range(count):
        at, block = rng.randrange(SIZE // 4096) * 4096, rng.randbytes(4096)
        client.pwrite(block, at)
        content[at:at + 4096] = block
    client.flush()


def test_a_rewritten_volume_returns_to_its_size(processes):
    volume = Volume.replicated(processes, "vol", SIZE, 2)
    with_removed_snapshot(volume)
    volume.write(0, b"n" * SIZE)
    wait_until(lambda: all(hidden_bytes(replica) < MIB // 8 for replica in volume.replicas))
    wait_until(lambda: int(volume.json("snapshot", "info")["old"]["size"]) < MIB // 8, "the reported size")
    volume.assert_replicas_hold(b"n" * SIZE)


@pytest.mark.parametrize("then", ["stop", "snapshot"])
def test_a_trim_frees_space_whatever_follows_at_once(processes, then):
    volume = Volume.empty(processes, "vol", SIZE)
    with_removed_snapshot(volume)
    with volume.client() as client:
        client.trim(SIZE, 0)
    if then == "stop":
        volume.assert_replicas_hold(bytes(SIZE))
    else:
        volume.cli("snapshot", "create", "old")
    assert hidden_bytes(volume.replica) < MIB // 8


@pytest.mark.parametrize("older", ["nothing", "replica", "controller"])
def test_rebuilds_and_catch_ups_converge_beside_a_guest_that_rewrites(processes, request, older):
    def program(role):
        return request.getfixturevalue("release_1") / "drover-engine" if role == older else ENGINE

    rng = random.Random(1)
    volume = Volume(processes, "vol", [Replica(processes, "vol", "--size", SIZE)], program=program("controller"))
    content = with_removed_snapshot(volume)
    volume.replicas.append(Replica(processes, "added", "--size", SIZE, program=program("replica")))
    adding = processes.start(*volume.command("add-replica", volume.replicas[1].url, "--rate", "3M"))
    with volume.client() as client:
        while adding.poll() is None:
            scatter(client, content, rng, 1)
        adding.ends_with(0)
        scatter(client, content, rng, 300)
        volume.write(0, content[:SIZE // 2])
        wait_until(lambda: hidden_bytes(volume.replica) < SIZE * 5 // 8)
        volume.process.crash()
    volume.start()
    wait_until(lambda: volume.modes() == ["RW", "RW"])
    volume.write(0, content)
    wait_until(lambda: hidden_bytes(volume.replica) < MIB // 2)
    volume.assert_replicas_hold(bytes(content))
