"""Three replica processes, and what befalls them."""

import shutil
import signal

import nbd
import pytest

from images import MIB, assert_same, fingerprint, make_image, make_mixed_image, noise
from processes import ENGINE, refused, run, wait_until
from volumes import Replica, Volume


@pytest.fixture
def volume(processes):
    return Volume.replicated(processes, "vol", "32M", 3, "--engine-replica-timeout", 6)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fault: fault.name)
def test_fio_sees_nothing_of_lost_replicas_and_their_return(processes, volume, fault):
    fio = processes.start("fio", "--name=verify", "--ioengine=nbd", f"--uri={volume.uri}", "--rw=randwrite",
                          "--bsrange=512-32k", "--iodepth=16", "--verify=crc32c", "--verify_backlog=64",
                          "--verify_fatal=1", "--fsync=200", "--size=32M", "--time_based", "--runtime=600")
    wait_until(lambda: int(volume.json("snapshot", "info")["volume-head"]["size"]) > MIB)
    for index, replica in enumerate(volume.replicas):
        replica.process.send_signal(fault)
        wait_until(lambda: volume.modes()[index] == "ERR")
        if fault == signal.SIGSTOP:
            replica.process.send_signal(signal.SIGCONT)
        else:
            replica.process.wait()
            replica.start()
        volume.cli("add-replica", replica.url)
        assert volume.modes() == ["RW"] * 3
    assert fio.poll() is None, fio.output()
    fio.send_signal(signal.SIGINT)
    fio.wait()
    assert "err= 0" in fio.output() and "verify:" not in fio.output().replace("verify: (g", ""), fio.output()
    volume.assert_replicas_hold(volume.content())


def test_replicas_are_lost_one_by_one_down_to_the_last(volume):
    for index in 0, 1:
        volume.replicas[index].process.crash()
        volume.write(index, b"x")
    assert volume.modes() == ["ERR", "ERR", "RW"]
    volume.refuses("last healthy replica", "rm-replica", volume.replicas[2].url)
    volume.cli("rm-replica", volume.replicas[0].url)
    assert volume.modes() == ["ERR", "RW"] and volume.content()[:2] == b"xx"


def test_a_stale_replica_never_wins(processes, volume):
    stale, *others = volume.replicas
    volume.write(0, b"old")
    stale.process.crash()
    volume.write(0, b"new")
    volume.process.crash()
    stale.start()
    volume.replicas = [stale]
    refused("may be stale", *volume.controller_command())
    volume.replicas = [stale, *others]
    volume.start()
    assert volume.content()[:3] == b"new"
    wait_until(lambda: volume.modes() == ["RW"] * 3)
    volume.assert_replicas_hold(b"new".ljust(32 * MIB, b"\0"))


def test_salvage_starts_from_what_is_left(processes, volume):
    volume.write(0, b"all that is left")
    volume.process.stop()
    assert Volume(processes, "vol", volume.replicas[:1], "--salvage").content()[:16] == b"all that is left"


def test_a_clean_stop_needs_no_rebuild(volume):
    volume.write(0, b"data")
    everything = [volume.process, *(replica.process for replica in volume.replicas)]
    for process in everything:
        process.stop()
    for part in *volume.replicas, volume:
        part.start()
    assert volume.modes() == ["RW"] * 3 and volume.json("replica-rebuild-status") == {}


def test_after_an_unclean_stop_the_replicas_are_made_alike(volume):
    with volume.client() as client:
        client.pwrite(noise(MIB), 0)
        client.flush()
        client.pwrite(noise(MIB, seed=1), MIB)
        volume.process.crash()
        volume.replicas[1].process.crash()
    volume.replicas[1].start()
    volume.start()
    content = volume.content()
    assert content[:MIB] == noise(MIB)
    wait_until(lambda: volume.modes() == ["RW"] * 3)
    volume.assert_replicas_hold(content)


def test_an_old_controller_is_fenced(processes, volume):
    with volume.client() as client:
        successor = Volume(processes, "vol", volume.replicas)
        with pytest.raises(nbd.Error):
            client.pwrite(b"stale", 0)
    wait_until(lambda: "another controller" in volume.json("info")["fault"])
    wait_until(lambda: successor.modes() == ["RW"] * 3)
    assert_same(successor.content(), bytes(32 * MIB))


@pytest.mark.parametrize("name", ["other", "vol"])
def test_another_volumes_replica_on_the_old_port_is_untouched(processes, volume, name):
    other = Volume(processes, name, [Replica(processes, "other", "--size", "32M")])
    other.write(0, b"theirs")
    other.process.stop()
    other.replica.process.stop()
    squatter = volume.replicas[0]
    squatter.process.crash()
    squatter.directory = "other"
    squatter.start()
    before = fingerprint("other")

    volume.refuses("another volume", "add-replica", squatter.url, "--force")
    volume.process.stop()
    volume.start()
    volume.cli("expand", "--size", "64M")
    assert volume.modes() == ["ERR", "RW", "RW"] and fingerprint("other") == before


def test_a_volume_changes_its_name_only_when_told(processes, volume):
    volume.process.stop()
    volume.name = "renamed"
    refused("--rename-from", *volume.controller_command())
    assert Volume(processes, "renamed", volume.replicas, "--rename-from", "vol").modes() == ["RW"] * 3


def test_first_start_from_an_import_its_copy_and_an_empty_replica(processes):
    run(ENGINE, "import", make_mixed_image("image"), "imported")
    shutil.copytree("imported", "copied")
    volume = Volume(processes, "vol", [Replica(processes, name, "--size", "16M")
                                       for name in ("empty", "imported", "copied")])
    volume.cli("snapshot", "create", "at-once")
    wait_until(lambda: volume.modes() == ["RW"] * 3)
    volume.assert_replicas_hold("image", "--snapshot", "at-once")


def test_other_data_is_replaced_only_by_force(processes):
    for name in "one", "two":
        run(ENGINE, "import", make_image(f"{name}.img", MIB, [(0, MIB)]), name)
    one, two = Replica(processes, "one"), Replica(processes, "two")
    volume = Volume(processes, "vol", [one, two], start=False)
    refused("different data", *volume.controller_command())
    volume = Volume(processes, "vol", [one])
    volume.refuses("already holds data", "add-replica", two.url)
    assert volume.modes() == ["RW"]
    volume.add(two, "--force")
    volume.assert_replicas_hold("one.img")


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fault: fault.name)
def test_a_snapshot_is_strict_unless_told_to_skip(volume, fault):
    result = volume.json("snapshot", "create", "all", "--json")
    assert [replica["taken"] for replica in result["replicas"].values()] == [True] * 3
    volume.replicas[1].process.send_signal(fault)
    before = fingerprint(volume.replica.directory).keys()
    volume.refuses(volume.replicas[1].url.removeprefix("tcp://"), "snapshot", "create", "none")
    assert fingerprint(volume.replica.directory).keys() == before
    volume.write(0, b"I/O goes on")
    result = volume.json("snapshot", "create", "some", "--skip-unhealthy", "--json")
    assert [replica["taken"] for replica in result["replicas"].values()] == [True, False, True]
    assert volume.cli("snapshot", "ls").split() == ["ID", "some", "all"]
    assert volume.json("snapshot", "info")["some"]["source"] == "vol://vol"


def test_a_clone_fills_every_replica_of_its_target(processes, volume):
    volume.cli(*Volume.of_image(processes, "source", make_mixed_image("image", 32 * MIB)).as_source())
    assert [status["state"] for status in volume.json("snapshot", "clone-status").values()] == ["complete"] * 3
    volume.assert_replicas_hold("image")
