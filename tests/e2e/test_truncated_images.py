"""An image file that was cut short is refused, and a whole one is not."""

import shutil
import struct
from pathlib import Path

import pytest

from images import KIB, MIB, assert_same, make_image, patch
from processes import ENGINE, HOST, free_port, refused, run

KINDS = {"qcow2": ("qcow2",), "qcow2-v2": ("qcow2", "-o", "compat=0.10"),
         "small-clusters": ("qcow2", "-o", "cluster_size=512"), "subclusters": ("qcow2", "-o", "extended_l2=on"),
         "preallocated": ("qcow2", "-o", "preallocation=metadata"), "deflate": ("qcow2", "-c"),
         "zstd": ("qcow2", "-c", "-o", "compression_type=zstd"), "vmdk": ("vmdk",),
         "zeroed-grains": ("vmdk", "-o", "zeroed_grain=on"), "streamed": ("vmdk", "-o", "subformat=streamOptimized"),
         "with-footer": ("vmdk", "-o", "subformat=streamOptimized"), "vhdx": ("vhdx", "-o", "block_size=1M"),
         "fixed-vhdx": ("vhdx", "-o", "subformat=fixed,block_size=1M")}
SIZE = 3 * MIB + 1536
WORDS = "the file is truncated"


def add_footer(path):
    """As VMware writes a stream: the grain directory's place is told only at the end."""
    header = Path(path).read_bytes()[:512]
    with open(path, "ab") as file:
        file.write(struct.pack("<QII", 1, 0, 3).ljust(512, b"\0") + header + bytes(512))
    patch(path, 56, b"\xff" * 8)


def convert(kind):
    make_image("source", SIZE, [(0, MIB)])
    patch("source", 2 * MIB, b"".join(b"%7d " % number for number in range((SIZE - 2 * MIB) // 8)))
    run("qemu-img", "convert", "-f", "raw", "-O", *KINDS[kind], "source", "whole")
    if kind == "with-footer":
        add_footer("whole")
    return Path("whole").read_bytes()


def assert_imports(image):
    run(ENGINE, "import", image, "vol")
    run(ENGINE, "dump", "vol", "--output", "dump")
    assert_same(Path("dump").read_bytes()[:SIZE], "source")
    shutil.rmtree("vol")


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_anywhere_is_refused(kind):
    whole = convert(kind)
    assert_imports("whole")
    last_byte = len(whole.rstrip(b"\0"))
    for length in 8, 100, 600, 70 * KIB, 200 * KIB, *range(300 * KIB, last_byte, last_byte // 7), last_byte - 1:
        Path("cut").write_bytes(whole[:length])
        refused(WORDS, ENGINE, "import", "cut", "vol")
        assert not Path("vol").exists()


@pytest.mark.parametrize("kind", ["qcow2", "subclusters", "deflate", "zstd", "vmdk", "streamed"])
def test_a_file_need_not_be_padded_after_its_last_data(kind):
    whole = convert(kind)
    # A compressed stream may itself end in a zero or two.
    Path("unpadded").write_bytes(whole[:len(whole.rstrip(b"\0")) + 4])
    assert_imports("unpadded")


@pytest.mark.parametrize("kind", ["qcow2", "vmdk", "vhdx"])
def test_an_image_without_data_is_whole(kind):
    run("qemu-img", "create", "-f", kind, "empty", "5G")
    run(ENGINE, "import", "empty", "vol")


def test_every_way_in_refuses_half_a_file(cluster, web):
    for kind in "qcow2", "vmdk", "vhdx":
        whole = convert(kind)
        Path("half").write_bytes(whole[:len(whole) // 2])
        cluster.refuses(WORDS, "volume", "import", "vol", "half")
        cluster.refuses(WORDS, "image", "create", "uploaded", "half")
        cluster.refuses(WORDS, "image", "create", kind, f"{web}/half", "--wait")
        refused(WORDS, ENGINE, "replica", "vol", "--size", "4M", "--backing-file", "half",
                "--listen", f"{HOST}:{free_port()}")
    assert cluster.json("volume", "ls") == [] and not Path("vol").exists()
    assert [each["state"] for each in cluster.json("image", "ls")] == ["failed"] * 3


def test_a_replica_that_the_first_release_laid_on_half_a_file_still_opens(processes, release_1):
    whole = convert("qcow2")
    Path("half").write_bytes(whole[:len(whole) // 2])
    port = free_port()
    processes.start(release_1 / "drover-engine", "replica", "vol", "--size", "4M", "--backing-file", "half",
                    "--listen", f"{HOST}:{port}", port=port).stop()
    run(release_1 / "drover-engine", "dump", "vol", "--output", "before")
    run(ENGINE, "dump", "vol", "--output", "after")
    assert_same("after", "before")
