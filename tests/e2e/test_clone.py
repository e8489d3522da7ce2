"""Clones between real processes."""

import signal
from pathlib import Path

import pytest

from images import GIB, MIB, allocated, assert_same, fingerprint, make_image, make_mixed_image, noise
from processes import ENGINE, HOST, free_port, refused, run, wait_until
from syncing import figure, start_receiver
from volumes import Replica, Volume


@pytest.fixture
def source(processes):
    return Volume.of_image(processes, "source", make_mixed_image("image"))


@pytest.fixture
def target(processes):
    return Volume.empty(processes, "target", "16M")


def start_paused_clone(processes, pause, source, target, until=1):
    pause.at(until)
    clone = processes.start(*target.command(*source.as_source()))
    wait_until(lambda: target.clone_status()["bytesDone"] >= until)
    return clone


def test_clone_is_the_snapshot_while_the_source_takes_writes(processes, pause, source, target):
    clone = start_paused_clone(processes, pause, source, target)
    status = target.clone_status()
    assert status["isCloning"] and status["state"] == "in_progress" and 0 < status["progress"] < 100
    source.write(0, noise(16 * MIB))
    source.cli("snapshot", "create", "later")
    pause.release()
    clone.ends_with(0)
    assert_same(target.content(), "image")
    assert target.cli("snapshot", "ls").split() == ["ID", "snap"]

    target.replica.process.crash()
    target.replica.start()
    expected = {"isCloning": False, "error": "", "progress": 100, "state": "complete",
                "fromReplicaAddress": source.replica.url, "snapshotName": "snap"}
    assert expected.items() <= target.clone_status().items()


def test_ext4_into_a_larger_volume_and_a_clone_of_that(processes):
    run("/sbin/mke2fs", "-q", "-t", "ext4", "-d", "/usr/include/linux", "image", "64M")
    source = Volume.of_image(processes, "source", "image")
    larger = Volume.empty(processes, "larger", "80M")
    larger.cli(*source.as_source())
    larger.write(64 * MIB + 5, b"past the old end")
    larger.cli("snapshot", "create", "grown")
    third = Volume.empty(processes, "third", "80M")
    third.cli(*larger.as_source("grown"))
    assert_same(third.content(), (Path("image").read_bytes() + bytes(5) + b"past the old end").ljust(80 * MIB, b"\0"))
    run("/sbin/e2fsck", "-fn", third.replica.dump())


def test_a_terabyte_costs_only_its_data(processes):
    source = Volume.of_image(processes, "source", make_image("image", 1024 * GIB, [(900 * GIB, MIB)]))
    target = Volume.empty(processes, "target", "1T")
    target.cli(*source.as_source())
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", "image", target.replica.dump())
    assert allocated("target/volume-snap-snap.img") < 2 * MIB


def test_refusals_change_nothing(processes, source, target):
    small = Volume.empty(processes, "small", "15M")
    target.write(0, b"precious")
    target.cli("snapshot", "create", "mine")
    before = fingerprint("target"), fingerprint("small")
    small.refuses("too small", *source.as_source())
    small.refuses("not found", *source.as_source("absent"))
    small.refuses("may not contain", *source.as_source("../snap"), status=2)
    small.refuses("not \"other\"", *source.as_source(), "--from-volume-name", "other")
    small.refuses("unreachable", *source.as_source()[:-1], f"{HOST}:{free_port()}")
    target.refuses("already holds data", *source.as_source())
    source.refuses("the same", *source.as_source())
    assert (fingerprint("target"), fingerprint("small")) == before

    target.cli(*source.as_source(), "--force")
    assert_same(target.content(), "image")
    target.cli("snapshot", "revert", "mine")
    assert target.content()[:8] == b"precious"


def test_a_killed_target_is_unusable_until_its_clone_resumes(processes, pause):
    source = Volume.of_image(processes, "source", make_image("image", 160 * MIB, [(0, 160 * MIB)]))
    target = Volume.empty(processes, "target", "160M")
    clone = start_paused_clone(processes, pause, source, target, until=90 * MIB)
    target.replica.process.crash()
    pause.release()
    clone.ends_with(1)
    refused("incomplete", ENGINE, "dump", "target", "--output", "partial")
    target.replica.start()
    assert target.clone_status()["state"] == "error"
    run("nbdinfo", target.uri, status=1)
    target.refuses("incomplete", "snapshot", "create", "partial")

    target.cli(*source.as_source())
    assert_same(target.content(), "image")
    assert figure(source.replica.process.output(), "of data") <= 72 * MIB


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fault: fault.name)
def test_a_lost_source_fails_the_clone_and_cancel_frees_the_target(processes, pause, source, target, fault):
    clone = start_paused_clone(processes, pause, source, target)
    source.replica.process.send_signal(fault)
    clone.ends_with(1, source.replica.url.removeprefix("tcp://"))
    assert target.clone_status()["state"] == "error"
    target.cli("snapshot", "clone-cancel")
    assert_same(target.content(), bytes(16 * MIB))
    assert not list(Path("target").glob("incoming*"))


def test_a_running_clone_serves_nothing_and_can_be_cancelled(processes, pause, source, target):
    clone = start_paused_clone(processes, pause, source, target)
    run("nbdinfo", target.uri, status=1)
    target.cli("snapshot", "clone-cancel")
    clone.ends_with(1, "cancelled")
    assert_same(target.content(), bytes(16 * MIB))


def test_the_same_command_joins_a_running_clone(processes, pause, source, target):
    start_paused_clone(processes, pause, source, target).crash()
    again = processes.start(*target.command(*source.as_source()))
    wait_until(lambda: f"pid={again.pid}," in run("ss", "--tcp", "--numeric", "--processes").stdout)
    target.refuses("already in progress", *source.as_source("other"))
    pause.release()
    again.ends_with(0)
    assert_same(target.content(), "image")


def test_a_full_disk_fails_the_clone_and_loses_nothing(processes, mount):
    mount("small", size=16 * MIB)
    source = Volume.of_image(processes, "source", make_image("image", 32 * MIB, [(0, 32 * MIB)]))
    target = Volume(processes, "target", [Replica(processes, "small/target", "--size", "32M")])
    target.refuses("No space left", *source.as_source())
    assert "No space left" in target.clone_status()["error"]
    target.cli("snapshot", "clone-cancel")
    target.write(0, b"usable")


def test_export_volume_to_a_file(processes, source):
    Path("token").write_text("s3cret")
    receiver = start_receiver(processes, "copy", "--token-file", "token")
    export = "export-volume", "--snapshot-name", "snap", "--receiver-address", HOST, "--receiver-port", receiver.port
    source.refuses("token", *export)
    source.cli(*export, "--token-file", "token")
    receiver.ends_with(0)
    assert_same("copy", "image")
