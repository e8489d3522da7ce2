"""Replica directories: import, dump, Longhorn's, and damaged ones."""

import json
import os
from pathlib import Path

import pytest

from images import MIB, assert_same, fingerprint, make_image, make_mixed_image, patch, sha256
from processes import ENGINE, HOST, ROOT, free_port, refused, run
from volumes import Replica, Volume

LONGHORN_REPLICAS = ROOT.parent / "shared/longhorn-replicas"


@pytest.mark.parametrize("kind", ["raw", "qcow2"])
def test_import_and_dump(kind):
    run("qemu-img", "convert", "-f", "raw", "-O", kind, make_mixed_image("source"), "./-odd:name")
    run(ENGINE, "import", "./-odd:name", "vol")
    before = fingerprint("vol")
    run(ENGINE, "dump", "vol", "--output", "copy")
    assert_same("copy", "source")
    refused("already holds a replica", ENGINE, "import", "source", "vol")
    assert fingerprint("vol") == before


def test_import_refuses_an_image_that_names_another_file():
    run("qemu-img", "create", "-f", "qcow2", "-b", make_mixed_image("private"), "-F", "raw", "overlay")
    refused("refers to a backing file", ENGINE, "import", "overlay", "vol")
    assert not Path("vol").exists()


@pytest.mark.parametrize("name", ["chain", "branched"])
def test_longhorn_directories_open_as_they_are(processes, name):
    if not LONGHORN_REPLICAS.exists():
        pytest.skip("the folder of Longhorn's replicas is absent")
    expected = json.loads((LONGHORN_REPLICAS / "expected.json").read_text())[name]
    run("tar", "-xzf", LONGHORN_REPLICAS / f"{name}.tar.gz")
    directory = next(Path().rglob("volume.meta")).parent

    def check_dumps():
        for snapshot, facts in expected.items():
            run(ENGINE, "dump", directory, "--snapshot", snapshot, "--output", "dump.img")
            assert (os.path.getsize("dump.img"), sha256("dump.img")) == (facts["size"], facts["sha256"]), snapshot

    before = fingerprint(directory)
    check_dumps()
    assert fingerprint(directory) == before

    volume = Volume(processes, name, [Replica(processes, directory)])
    assert sha256(volume.content()) == expected["volume-head"]["sha256"]
    for snapshot in expected.keys() - {"volume-head"}:
        clone = Volume.empty(processes, f"of-{snapshot}", expected[snapshot]["size"])
        clone.cli(*volume.as_source(snapshot))
        assert sha256(clone.content()) == expected[snapshot]["sha256"]
    volume.replica.process.stop()
    check_dumps()


@pytest.fixture
def stopped_replica(processes):
    volume = Volume.of_image(processes, "vol", make_image("source", MIB, [(0, 8192)]), "a")
    volume.cli("snapshot", "create", "b")
    volume.process.stop()
    refused("in use", ENGINE, "dump", "vol", "--output", "copy")
    volume.replica.process.stop()


def edit(name, **changes):
    path = Path("vol", name)
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


DAMAGE = {
    "newer than this release": lambda: edit("volume.meta", FormatVersion=99),
    "not a JSON object": lambda: Path("vol/volume.meta").write_text('{"Size":'),
    "Size has the wrong type": lambda: edit("volume.meta", Size=-1),
    "Head is": lambda: edit("volume.meta", Head="../source"),
    "cycle": lambda: edit("volume-snap-a.img.meta", Parent="volume-snap-b.img"),
    "is missing": lambda: edit("volume-snap-b.img.meta", Parent="volume-snap-gone.img"),
    "a file of the layer": lambda: os.remove("vol/volume-snap-a.img"),
    "fails its checksum": lambda: patch("vol/volume-snap-a.img.map", 40, b"!"),
    "bytes long": lambda: os.truncate("vol/volume-snap-a.img", 4096),
}


@pytest.mark.parametrize("reason", DAMAGE)
def test_damage_is_named_and_nothing_is_touched(stopped_replica, reason):
    DAMAGE[reason]()
    before = fingerprint("vol")
    refused(reason, ENGINE, "replica", "vol", "--listen", f"{HOST}:{free_port()}")
    refused(reason, ENGINE, "dump", "vol", "--output", "copy")
    assert fingerprint("vol") == before and not Path("copy").exists()


def test_records_saved_by_an_editor_still_open(stopped_replica):
    for path in Path("vol").glob("*.meta"):
        path.write_text(json.dumps(json.loads(path.read_text()), indent=2), encoding="utf-8-sig", newline="\r\n")
    run(ENGINE, "dump", "vol", "--output", "copy")
    assert_same("copy", "source")


def test_a_folder_with_other_files_is_not_taken_over():
    os.mkdir("vol")
    Path("vol/notes").write_text("mine")
    refused("not empty", ENGINE, "replica", "vol", "--size", "1M", "--listen", f"{HOST}:{free_port()}")
    assert os.listdir("vol") == ["notes"]
