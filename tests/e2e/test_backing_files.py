"""A read-only image beneath a volume and its clones."""

import os
from pathlib import Path

import pytest

from images import MIB, allocated, assert_same, make_mixed_image, patch
from processes import ENGINE, HOST, free_port, refused
from volumes import Volume


@pytest.fixture
def source(processes):
    expected = bytearray(make_mixed_image("base").read_bytes().ljust(20 * MIB, b"\0"))
    volume = Volume.empty(processes, "source", "20M", "--backing-file", "base")
    with volume.client() as client:
        client.pwrite(b"above", 1000)
        client.trim(MIB, MIB)
    expected[1000:1005], expected[MIB:2 * MIB] = b"above", bytes(MIB)
    volume.cli("snapshot", "create", "snap")
    volume.expected = expected
    return volume


def test_a_clone_on_the_same_image_copies_only_what_lies_above(processes, source):
    Path("twin").write_bytes(Path("base").read_bytes())
    target = Volume.empty(processes, "target", "20M", "--backing-file", "twin")
    target.cli(*source.as_source())
    assert_same(target.content(), source.expected)
    assert allocated("target/volume-snap-snap.img") == 4096


@pytest.mark.parametrize("flags", [(), ("--backing-file", "other")], ids=["none", "another"])
def test_a_clone_without_that_image_must_take_it_in(processes, source, flags):
    Path("other").write_bytes(b"x" * 20 * MIB)
    target = Volume.empty(processes, "target", "20M", *flags)
    target.refuses("--export-backing-image-if-exist", *source.as_source())
    target.cli(*source.as_source(), "--export-backing-image-if-exist")
    assert_same(target.content(), source.expected)


def test_a_missing_or_different_image_is_refused(source):
    source.replica.process.stop()
    start = ENGINE, "replica", "source", "--listen", f"{HOST}:{free_port()}"
    os.rename("base", "moved")
    refused("No such file", *start)
    assert_same(source.replica.dump("--backing-file", "moved"), source.expected)
    patch("moved", 0, b"changed")
    refused("different image", *start, "--backing-file", "moved")
