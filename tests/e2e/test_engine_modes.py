"""Linked and lazy clones, and a snapshot's reader, without a manager."""

import json
from pathlib import Path

from images import MIB, assert_same, make_mixed_image
from processes import ENGINE, HOST, free_port, refused, run
from volumes import Replica, Volume


def test_links_and_flattens(processes, mount):
    image = make_mixed_image("image.img")
    source = Volume.of_image(processes, "source", image)
    copy = Volume.replicated(processes, "copy", "16MiB", 2)
    copy.cli(*source.as_source(), "--mode", "linked")
    assert (copy.clone_status()["state"], Path("source/volume-snap-snap.img").stat().st_nlink) == ("complete", 3)
    assert copy.json("flatten-status")["stage"] == "metadata-installed"
    copy.refuses("needs new replicas", *source.as_source(), "--mode", "lazy")
    copy.cli("flatten")
    assert (copy.json("flatten-status")["stage"], Path("source/volume-snap-snap.img").stat().st_nlink) == ("cloned", 1)
    copy.assert_replicas_hold(image)

    mount("elsewhere", "tmpfs")
    far = Volume(processes, "far", [Replica(processes, "elsewhere/far", "--size", "16MiB")])
    far.refuses("cross-device link", *source.as_source(), "--mode", "linked")
    assert not list(Path("elsewhere/far").glob("links-*")) and far.content() == bytes(16 * MIB)


def test_a_lazy_clone_follows_its_source_to_another_port(processes):
    image = make_mixed_image("image.img")
    source = Volume.of_image(processes, "source", image)
    copy = Volume.empty(processes, "copy", "16MiB")
    copy.refuses("need --mode lazy", *source.as_source(), "--manual-flatten", status=2)
    copy.cli(*source.as_source(), "--mode", "lazy", "--manual-flatten")
    with copy.client() as client:
        assert client.pread(5000, 100) == image.read_bytes()[100:5100]
    assert copy.json("flatten-status")["bytesDone"] == MIB
    source.process.stop()
    source.replica.process.stop()
    moved = Replica(processes, "source")
    copy.cli("flatten", "--source", moved.url)
    moved.process.stop()
    copy.assert_replicas_hold(image)


def test_a_reader_serves_a_snapshot_with_its_holes(processes):
    image = make_mixed_image("image.img")
    source = Volume.of_image(processes, "source", image)
    port = free_port()
    reader = (ENGINE, "reader", "view", "--listen", f"{HOST}:{port}", "--nbd", f"{HOST}:{port + 1}",
              "--replica", source.replica.url, "--snapshot-name")
    refused("not found", *reader, "none")
    refused("not found", *reader, "snap", "--snapshot-id", "another")
    processes.start(*reader, "snap", port=port)
    uri = f"nbd://{HOST}:{port + 1}/view"
    maps = [json.loads(run("nbdinfo", "--map", "--json", each).stdout) for each in (uri, source.uri)]
    assert maps[0] == maps[1] and len(maps[0]) > 300
    source.write(0, b"later")
    run("nbdcopy", uri, "out.img")
    assert_same("out.img", image)
