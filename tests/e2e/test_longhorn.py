"""Against Longhorn's own programs."""

import os
import shutil

import pytest

from images import MIB, assert_same, make_mixed_image, patch
from manual import commands_in
from processes import BIN, HOST, ROOT, free_port, run, wait_until
from syncing import figure, send_command, start_receiver
from volumes import Volume


def start_ssync_receiver(processes, peers, port):
    # Longhorn's one program acts as ssync only under exactly that name.
    return processes.start("ssync", "-daemon", "-port", port, "copy", port=port, executable=peers / "ssync")


def stale_copy():
    shutil.copy("source", "copy")
    patch("copy", 100, b"stale")
    patch("copy", 5 * MIB, b"in a hole")


@pytest.mark.parametrize("existing", [False, True])
def test_ssync_sends_to_drover(processes, peers, existing):
    make_mixed_image("source")
    if existing:
        stale_copy()
    receiver = start_receiver(processes, "copy", "--ssync")
    run("ssync", "-host", HOST, "-port", receiver.port, "source", executable=peers / "ssync")
    receiver.ends_with(0)
    assert_same("copy", "source")


@pytest.mark.parametrize("existing", [False, True])
def test_drover_sends_to_ssync(processes, peers, existing):
    make_mixed_image("source", 16 * MIB if existing else 16 * MIB + 5)
    if existing:
        stale_copy()
        os.sync()
    port = free_port()
    daemon = start_ssync_receiver(processes, peers, port)
    report = run(*send_command("source", port)).stdout
    daemon.wait(60)
    assert_same("copy", "source")
    assert "Longhorn's dialect" in report and (figure(report, "already there") > 0) == existing


def test_export_volume_to_ssync(processes, peers):
    source, port = Volume.of_image(processes, "source", make_mixed_image("image")), free_port()
    daemon = start_ssync_receiver(processes, peers, port)
    source.cli("export-volume", "--snapshot-name", "snap", "--receiver-address", HOST, "--receiver-port", port)
    daemon.wait(60)
    assert_same("copy", "image")


@pytest.fixture
def longhorn(processes, peers):
    """A running Longhorn replica whose snapshot `snap` holds the file `image`."""
    program, replica, controller, size = peers / "longhorn", free_port(), free_port(), 16 * MIB
    os.mkdir("longhorn")
    process = processes.start(program, "replica", os.path.abspath("longhorn"), "--size", size,
                              "--listen", f"{HOST}:{replica}", port=replica + 2)
    process.url = f"tcp://{HOST}:{replica}"
    processes.start(program, "controller", "vol", "--size", size, "--current-size", size, "--listen",
                    f"{HOST}:{controller}", "--replica", process.url, port=controller)
    run(program, "--url", f"{HOST}:{controller}", "snapshot", "create", "snap")
    run("cp", "--sparse=auto", make_mixed_image("image"), "longhorn/volume-snap-snap.img")
    return process


def test_clone_from_a_running_longhorn_replica(processes, longhorn):
    target = Volume.empty(processes, "target", "16M")
    clone = "snapshot", "clone", "--from-longhorn-replica", longhorn.url, "--snapshot-name"
    target.refuses("not found", *clone, "absent")
    target.cli(*clone, "snap")
    assert_same(target.content(), "image")


def test_a_longhorn_source_that_dies_leaves_no_usable_clone(processes, pause, longhorn):
    target = Volume.empty(processes, "target", "16M")
    pause.at(1, "ssync-receive")
    clone = processes.start(*target.command("snapshot", "clone", "--from-longhorn-replica", longhorn.url,
                                            "--snapshot-name", "snap"))
    wait_until(lambda: target.clone_status()["bytesDone"] > 0)
    longhorn.crash()
    clone.ends_with(1)
    run("nbdinfo", target.uri, status=1)


def test_the_manuals_ways_from_longhorn(processes, longhorn, cluster):
    variables = {**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}", "DROVER_MANAGER": cluster.url, "SIZE": "16M",
                 "SNAPSHOT": "snap", "LONGHORN_REPLICA": longhorn.url, "LONGHORN_DIRECTORY": "longhorn"}
    for containing, volume in ("$LONGHORN_REPLICA", "live"), ("$LONGHORN_DIRECTORY", "db"):
        processes.start("bash", "-ec", commands_in(ROOT / "docs/longhorn.md", containing), env=variables).ends_with(0)
        assert_same(cluster.content(volume), "image")
        longhorn.crash()
