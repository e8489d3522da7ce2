"""A read-only image beneath a volume and its clones."""

import os
from pathlib import Path

import pytest

from images import MIB, allocated, assert_same, make_mixed_image, patch
from processes import ENGINE, HOST, SYNC, free_port, refused, run
from volumes import Volume


@pytest.fixture(params=[("raw",), ("qcow2", "-c")], ids=lambda words: words[0])
def source(processes, request):
    expected = bytearray(make_mixed_image("twin").read_bytes().ljust(20 * MIB, b"\0"))
    run("qemu-img", "convert", "-f", "raw", "-O", *request.param, "twin", "base")
    volume = Volume.empty(processes, "source", "20M", "--backing-file", "base")
    with volume.client() as client:
        client.pwrite(b"above", 1000)
        client.trim(MIB, MIB)
    expected[1000:1005], expected[MIB:2 * MIB] = b"above", bytes(MIB)
    volume.cli("snapshot", "create", "snap")
    volume.expected = expected
    return volume


def test_a_clone_on_the_same_image_copies_only_what_lies_above(processes, source):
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
    patch("twin", 0, b"changed")
    refused("different image", *start, "--backing-file", "twin")


def test_the_image_cannot_be_overwritten_while_in_use(source):
    refused("in use", SYNC, "receive", "base", "--listen", f"{HOST}:{free_port()}")


def test_an_image_that_names_another_file_is_refused():
    run("qemu-img", "create", "-f", "qcow2", "-b", make_mixed_image("private"), "-F", "raw", "overlay")
    refused("refers to a backing file", ENGINE, "replica", "vol", "--size", "16M", "--backing-file", "overlay",
            "--listen", f"{HOST}:{free_port()}")
    assert not Path("vol").exists()
