"""The volume, through independent NBD clients."""

import json
import os
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbd
import pytest

from images import KIB, MIB, assert_same, make_mixed_image, noise
from processes import ENGINE, HOST, connect, free_port, refused, run, wait_until
from volumes import Replica, Volume


@pytest.fixture
def volume(processes):
    return Volume.empty(processes, "vol", "16MiB")


def test_nbdinfo_sees_every_feature(volume):
    info = json.loads(run("nbdinfo", "--json", volume.uri).stdout)
    export = info["exports"][0]
    assert (info["protocol"], info["structured"], export["export-size"]) == ("newstyle-fixed", True, 16 * MIB)
    assert all(export[f"can_{feature}"] for feature in ("flush", "fua", "trim", "zero", "multi_conn"))
    assert export["contexts"] == ["base:allocation"]
    assert run("nbdinfo", "--size", volume.uri.removesuffix("vol")).stdout == f"{16 * MIB}\n"
    run("nbdinfo", volume.uri + "-other", status=1)


def test_nbdcopy_in_and_qemu_img_out(volume):
    run("nbdcopy", make_mixed_image("source"), volume.uri)
    run("qemu-img", "convert", "-f", "raw", "-O", "raw", volume.uri, "copy")
    assert_same("copy", "source")


def test_qemu_img_in_and_nbdcopy_out(volume):
    volume.write(0, noise(16 * MIB))
    run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", make_mixed_image("source"), volume.uri)
    run("nbdcopy", volume.uri, "copy")
    assert_same("copy", "source")


def test_fio_verifies_many_requests_in_flight_across_snapshots(processes, volume):
    fio = processes.start("fio", "--name=verify", "--ioengine=nbd", f"--uri={volume.uri}", "--rw=randwrite",
                          "--bsrange=512-64k", "--iodepth=32", "--verify=crc32c", "--loops=8", "--size=16M")
    for number in range(10):
        volume.cli("snapshot", "create", number)
    fio.ends_with(0)


def test_a_burst_of_overlapping_requests_is_served_in_order(processes):
    """They arrive in one piece, and so wait for each other before any has been passed on."""
    volume = Volume.replicated(processes, "vol", "16M", 3)
    count = 1000
    with connect(volume.port + 1) as client, client.makefile("rb") as replies, ThreadPoolExecutor() as pool:
        client.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
        replies.read(18 + 10)
        burst = b"".join(struct.pack(">IHHQQI", 0x25609513, 0, 1, number, number % 3 * 512, 8) + b"%8d" % number
                         for number in range(count))
        pool.submit(client.sendall, burst)
        answered = [struct.unpack(">IIQ", replies.read(16)) for _ in range(count)]
    assert sorted(answered) == [(0x67446698, 0, number) for number in range(count)]
    volume.assert_replicas_hold(b"".join((b"%8d" % number).ljust(512, b"\0") for number in (999, 997, 998))
                                .ljust(16 * MIB, b"\0"))


def test_trim_and_zero_hide_the_parent_and_show_in_block_status(volume):
    expected = bytearray(noise(MIB) + bytes(15 * MIB))
    volume.write(0, expected[:MIB])
    volume.cli("snapshot", "create", "base")
    with volume.client() as client:
        client.trim(64 * KIB, 64 * KIB)
        client.zero(1000, 300_001, nbd.CMD_FLAG_FUA | nbd.CMD_FLAG_NO_HOLE)
    expected[64 * KIB:128 * KIB], expected[300_001:301_001] = bytes(64 * KIB), bytes(1000)
    extents = json.loads(run("nbdinfo", "--map", "--json", volume.uri).stdout)
    assert {extent["offset"]: extent["type"] for extent in extents} == {0: 0, 64 * KIB: 3, 128 * KIB: 0, MIB: 3}
    assert_same(volume.replica.dump(), expected)


def test_bad_requests_fail_and_the_connection_goes_on(volume):
    with volume.client() as client:
        client.set_strict_mode(0)
        for request in lambda: client.pread(2, 16 * MIB - 1), lambda: client.pwrite(b"ab", 2**64 - 1):
            with pytest.raises(nbd.Error):
                request()
        assert client.pread(2, 0) == b"\0\0"


def test_flushed_data_survives_killing_both_processes(volume):
    with volume.client() as client:
        client.pwrite(b"flushed", 100)
        client.flush()
        client.pwrite(b"forced", MIB, nbd.CMD_FLAG_FUA)
        volume.replica.process.crash()
        volume.process.crash()
    volume.replica.start()
    volume.start()
    content = volume.content()
    assert (content[100:107], content[MIB:MIB + 6]) == (b"flushed", b"forced")


def test_a_flush_never_vouches_for_writes_that_a_crash_lost(processes, volume):
    with volume.client() as client:
        client.pwrite(b"unflushed", 0)
        volume.replica.process.crash()
        volume.replica.start()
        with pytest.raises(nbd.Error):
            client.flush()
    wait_until(lambda: processes.start("nbdinfo", volume.uri).wait() == 0)
    volume.write(0, b"again")


def test_a_second_controller_fences_the_first(processes, volume):
    with volume.client() as client:
        successor = Volume(processes, "vol", volume.replicas)
        with pytest.raises(nbd.Error):
            client.pwrite(b"stale", 0)
    assert_same(successor.content(), bytes(16 * MIB))


def test_snapshots_revert_and_branch(volume):
    volume.write(0, b"one")
    assert volume.cli("snapshot", "create", "mon", "--label", "team=db") == "mon\n"
    volume.write(0, b"two")
    volume.cli("snapshot", "create", "tue")
    assert volume.cli("snapshot", "ls").split() == ["ID", "tue", "mon"]
    with volume.client():
        volume.refuses("in use", "snapshot", "revert", "mon")
    volume.refuses("not found", "snapshot", "revert", "sun")
    volume.refuses("already exists", "snapshot", "create", "mon")
    volume.refuses("may not contain", "snapshot", "create", "../x", status=2)
    volume.cli("snapshot", "revert", "mon")
    assert volume.content()[:3] == b"one"
    monday = volume.json("snapshot", "info")["mon"]
    assert (monday["labels"], monday["children"]) == ({"team": "db"}, {"tue": True, "volume-head": True})
    assert Path(volume.replica.dump("--snapshot", "tue")).read_bytes()[:3] == b"two"


def test_unix_socket_and_clean_stop(processes):
    replica, port = Replica(processes, "vol", "--size", "1M"), free_port()
    controller = processes.start(ENGINE, "controller", "vol", "--listen", f"{HOST}:{port}", "--replica", replica.url,
                                 "--nbd", "unix:vol.sock", port=port)
    assert run("nbdinfo", "--size", "nbd+unix:///vol?socket=vol.sock").stdout == f"{MIB}\n"
    controller.stop()
    replica.process.stop()
    assert os.listdir() == ["vol"]
    assert json.loads(Path("vol/volume.meta").read_text())["Dirty"] is False


def test_a_port_in_use_leaves_the_running_volume_alone(volume):
    refused("Address already in use", ENGINE, "replica", "other", "--size", "1M", "--listen", volume.replica.url)
    refused("Address already in use", ENGINE, "controller", "vol", "--listen", volume.url,
            "--replica", volume.replica.url)
    volume.write(0, b"still served")
    assert not Path("other").exists()
