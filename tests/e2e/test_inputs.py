"""Images, words and addresses as people bring them."""

import socket
from pathlib import Path

import pytest

from clusters import DROVER, Cluster, spare_port
from images import MIB, assert_same, make_mixed_image, noise, patch
from processes import ENGINE, refused, run, wait_until

KINDS = {"raw": ("raw",), "qcow2": ("qcow2",), "compressed": ("qcow2", "-c"),
         "zstd": ("qcow2", "-c", "-o", "compression_type=zstd"), "vmdk": ("vmdk",),
         "streamed": ("vmdk", "-o", "subformat=streamOptimized"), "vhdx": ("vhdx",)}
ODD_SIZE = 16 * MIB + 1536


def convert(kind, path):
    run("qemu-img", "convert", "-f", "raw", "-O", *KINDS[kind], "source", path)
    return path


def test_images_of_every_format_at_odd_sizes_and_paths(cluster):
    content = make_mixed_image("source", ODD_SIZE).read_bytes()
    Path("mes données").mkdir()
    for kind in KINDS:
        image = convert(kind, f"mes données/disque, été 1.{kind}")
        cluster.cli("volume", "import", kind, image, "--replicas", 1)
        assert_same(cluster.content(kind), content)
        run(ENGINE, "import", image, kind, "--format", KINDS[kind][0].upper())
        run(ENGINE, "dump", kind, "--output", "dump")
        assert_same("dump", content)
    for kind in "streamed", "vhdx":
        cluster.cli("image", "create", kind, f"mes données/disque, été 1.{kind}", "--wait")
        cluster.cli("volume", "create", f"on-{kind}", "--backing-image", kind, "--replicas", 1)
        assert_same(cluster.content(f"on-{kind}")[:ODD_SIZE], content)
    for kind in "qcow2", "vmdk", "vhdx":
        cluster.cli("volume", "export", "raw", f"mes données/à part.{kind.upper()}")
        run("qemu-img", "compare", "-f", kind, "-F", "raw", f"mes données/à part.{kind.upper()}", "source")


def test_a_raw_file_of_any_length_is_padded_with_zeros(cluster):
    Path("odd").write_bytes(noise(5001))
    cluster.cli("volume", "import", "odd", "odd")
    assert cluster.content("odd") == noise(5001) + bytes(119)


@pytest.mark.parametrize("words, flags", [
    ('a backing file, "private.vmdk"', ("-f", "qcow2", "-b", "private.vmdk", "-F", "vmdk", "image")),
    ('an external data file, "private.raw"', ("-f", "qcow2", "-o", "data_file=private.raw", "image", "1M")),
    ('a backing file, "private.vmdk"', ("-f", "vmdk", "-b", "private.vmdk", "-F", "vmdk", "image")),
    ('an extent file, "image-flat"', ("-f", "vmdk", "-o", "subformat=monolithicFlat", "image", "1M")),
    ('an extent file, "image-s001"', ("-f", "vmdk", "-o", "subformat=twoGbMaxExtentSparse", "image", "1M")),
])
def test_an_image_that_points_at_another_file_is_refused_by_name(words, flags):
    run("qemu-img", "create", "-f", "vmdk", "private.vmdk", "1M")
    run("qemu-img", "create", *flags)
    refused(f"image refers to {words}", ENGINE, "import", "image", "vol")
    assert not Path("vol").exists()


def test_parts_of_images_and_damaged_ones_are_refused():
    make_mixed_image("source")
    run("qemu-img", "create", "-f", "vmdk", "-o", "subformat=twoGbMaxExtentSparse", "split", "1M")
    refused("only a part of a VMDK", ENGINE, "import", "split-s001", "vol")
    patch(convert("vmdk", "hollow"), 12, bytes(8))
    refused("refers to an extent file", ENGINE, "import", "hollow", "vol")
    Path("cut").write_bytes(Path(convert("vhdx", "whole")).read_bytes()[:100_000])
    refused("cannot be read as vhdx", ENGINE, "import", "cut", "vol")
    refused("is not a VMDK image", ENGINE, "import", "source", "vol", "--format", "vmdk")
    assert not Path("vol").exists()


def test_words_in_any_letter_case(cluster):
    cluster.cli("volume", "create", "Db", "--size", "1 mIb", "--wait=TRUE")
    assert '"cloneMode": "lazy"' in cluster.cli("volume", "create", "copy", "--from", "VOL://Db", "--mode", "LAZY",
                                                "--rate", "10MB/S", "-o", "JSON")
    assert cluster.json("setting", "set", "rebuild-clones", "On-Attach")["rebuildClones"] == "on-attach"
    body = {"name": "other", "dataSource": "Vol://Db", "cloneMode": "Full-Copy", "thick": "True"}
    for expected in 201, 200:
        status, volume = cluster.rest("POST", "/v1/volumes", body)
        assert (status, volume["dataSource"], volume["thick"]) == (expected, "vol://Db", True)
    assert cluster.rest("DELETE", "/v1/volumes/other?force=TRUE")[0] == 200


@pytest.mark.parametrize("host", ["[::1]", "LocalHost"])
def test_a_cluster_on_ipv6_or_on_host_names(processes, host):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6")
    cluster = Cluster(processes)
    cluster.host, cluster.url = host.strip("[]"), f"HTTP://{host}:{cluster.port}/"
    cluster.manager = processes.start(DROVER, "manager", "--listen", f"{host}:{cluster.port}", "--store",
                                      f"sqlite:{cluster.folder}/manager.db", port=cluster.port)
    try:
        for name in "a", "b":
            cluster.agent_commands[name] = cluster.command("agent", "--name", name, "--data-dir", cluster.folder / name,
                                                           "--listen", f"{host}:{spare_port()}")
            cluster.start_agent(name)
        cluster.cli("volume", "import", "db", make_mixed_image("source"), "--replicas", 2)
        for mode in "full-copy", "linked", "lazy":
            cluster.cli("volume", "clone", "db", mode, "--mode", mode, "--wait")
            assert_same(cluster.content(mode), "source")
            wait_until(lambda: cluster.volume(mode)["robustness"] == "healthy")
        cluster.cli("volume", "export", "lazy", "exported")
        assert_same("exported", "source")
    finally:
        cluster.end()
