"""Every command of the first release's programs, against today's daemons."""

import collections
import json
import shutil
import subprocess
from pathlib import Path

import pytest

import kubelet
from clusters import DROVER, Cluster, connected, spare_port
from images import MIB, assert_same, make_mixed_image, noise, sha256
from processes import BIN, ENGINE, HOST, SYNC, free_port, refused, run, wait_until
from syncing import figure, start_receiver
from usage import commands_of, usage_of
from volumes import Replica, Volume

PROGRAMS = "drover", "drover-csi", "drover-engine", "drover-sync"
CONTENT = noise(4 * MIB)
COVERED = collections.defaultdict(set)


def covers(program, commands):
    """Names the commands that a test runs with the old `program`. The fixture `old` holds the test to it."""
    def note(test):
        test.covers = program, {tuple(command.split()) for command in commands.split(",")}
        COVERED[program] |= test.covers[1]
        return test
    return note


@pytest.fixture
def old(release_1, request, monkeypatch):
    """The path of the old program that the test covers."""
    name, commands = request.function.covers
    program, started, start = release_1 / name, [], subprocess.Popen.__init__

    def note_start(self, words, *arguments, **options):
        if words[0] == str(program):
            started.append(words[3:] if words[1] in ("--manager", "--url") else words[1:])
        start(self, words, *arguments, **options)

    monkeypatch.setattr(subprocess.Popen, "__init__", note_start)
    yield program
    assert not [each for each in commands if not any(tuple(words[:len(each)]) == each for words in started)]


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_command_is_left_out_here(release_1, name):
    program = release_1 / name
    assert {each for each in commands_of(program) if not usage_of(program, *each).commands} == COVERED[name]


@pytest.mark.parametrize("name", PROGRAMS)
def test_todays_programs_take_every_old_command_and_flag(release_1, name):
    for command in commands_of(release_1 / name, aliases=True):
        before, now = usage_of(release_1 / name, *command), usage_of(BIN / name, *command)
        assert "--help" in before.flags
        assert set(sum(before.commands, [])) <= set(sum(now.commands, [])), command
        assert len(now.positionals) >= len(before.positionals) and now.required <= before.required, command
        for flag, value in before.flags.items():
            assert flag in now.flags and bool(now.flags[flag]) == bool(value), (command, flag)
            assert "|" not in value or set(value.split("|")) <= set(now.flags[flag].split("|")), (command, flag)


@covers("drover", """volume create, volume clone, volume ls, volume get, volume events, volume attach, volume detach,
    volume delete, volume expand, volume flatten, volume update, volume import, volume export, snapshot create,
    snapshot ls, snapshot delete, snapshot revert""")
def test_volumes_and_snapshots(old, cluster):
    cluster.client = old
    cluster.make("db", CONTENT, "--replicas", 2, "--label", "team=shop", "--thick", "--wait")
    cluster.cli("snapshot", "create", "db", "monday", "--label", "day=1")
    assert [(each["name"], each["labels"]) for each in cluster.json("snapshot", "ls", "db")] == [
        ("monday", {"day": "1"})]
    cluster.write("db", 0, b"tuesday")
    later = b"tuesday" + CONTENT[7:]
    cluster.cli("volume", "clone", "db", "copy", "--rate", "100M", "--wait")
    assert_same(cluster.content("copy"), later)
    for mode in "linked", "lazy", "shallow":
        cluster.cli("volume", "create", mode, "--from", "snap://db/monday", "--mode", mode, "--wait")
        if mode != "shallow":
            assert cluster.json("volume", "flatten", mode, "--wait")["cloneStatus"]["stage"] == "cloned"
        assert_same(cluster.content(mode), CONTENT)
        cluster.cli("volume", "delete", mode, "--wait")
    assert [line.split()[0] for line in cluster.cli("volume", "ls").splitlines()] == ["NAME", "copy", "db"]
    assert "completed" in cluster.cli("volume", "events", "copy")

    cluster.cli("volume", "export", "db", "db.qcow2", "--format", "qcow2")
    cluster.cli("volume", "import", "imported", "db.qcow2", "--replicas", 1)
    assert_same(cluster.content("imported"), later)
    cluster.cli("volume", "detach", "db")
    cluster.cli("snapshot", "revert", "db", "monday", "--wait")
    cluster.cli("snapshot", "delete", "db", "monday", "--wait")
    cluster.cli("volume", "expand", "db", "--size", "5M", "--wait")
    cluster.cli("volume", "update", "db", "--replicas", 3, "--wait")
    assert cluster.json("volume", "get", "db")["labels"] == {"team": "shop"} and cluster.snapshots("db") == []
    assert "healthy" in cluster.cli("volume", "get", "db")
    assert [sha256(each) for each in cluster.replica_contents("db")] == [sha256(CONTENT + bytes(MIB))] * 3
    cluster.refuses("not found", "volume", "get", "absent")


@covers("drover", "backup target, backup create, backup ls, backup get, backup cancel, backup delete, backup recover")
def test_backups(old, cluster, pause):
    cluster.client = old
    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")
    assert f"{cluster.folder}/backups" in cluster.cli("backup", "target")
    cluster.make("db", CONTENT, "--replicas", 1)
    cluster.cli("backup", "create", "db", "first", "--full", "--wait")
    assert cluster.json("backup", "get", "db", "first")["state"] == "completed"
    cluster.write("db", 0, noise(4 * MIB, seed=1))
    pause.at(1, "backup")
    cluster.cli("backup", "create", "db", "endless")
    cluster.cli("backup", "cancel", "db", "endless", "--wait")
    pause.release()
    assert {each["name"]: each["state"] for each in cluster.json("backup", "ls", "db")} == {
        "first": "completed", "endless": "cancelled"}
    for flag in "--wait", "--lazy":
        cluster.write("db", 0, b"later")
        cluster.cli("volume", "detach", "db")
        cluster.cli("backup", "recover", "db", "first", flag)
        assert_same(cluster.content("db"), CONTENT)
    cluster.cli("volume", "flatten", "db", "--wait")
    cluster.cli("backup", "delete", "db", "first", "--wait")
    assert "first" not in cluster.cli("backup", "ls")


@covers("drover", "image create, image ls, image delete, setting ls, setting set, doctor")
def test_images_settings_and_the_doctor(old, cluster, web):
    cluster.client = old
    cluster.cli("setting", "set", "default-replicas", 1)
    assert ["default-replicas", "1"] in [line.split()[:2] for line in cluster.cli("setting", "ls").splitlines()]
    Path("base.img").write_bytes(CONTENT)
    for name, origin in ("uploaded", "base.img"), ("downloaded", f"{web}/base.img"):
        cluster.cli("image", "create", name, origin, "--checksum", sha256(CONTENT), "--wait")
        assert [(each["name"], each["state"]) for each in cluster.json("image", "ls")] == [(name, "ready")]
        cluster.cli("volume", "create", "above", "--backing-image", name)
        assert_same(cluster.content("above"), CONTENT)
        cluster.cli("volume", "delete", "above", "--wait")
        cluster.cli("image", "delete", name, "--wait")
    findings = json.loads(run(old, "doctor", "-o", "json", "--data-dir", cluster.folder / "node-1", "--listen",
                              f"{HOST}:{spare_port()}").stdout)
    assert {each["check"]: each["level"] for each in findings}["sparse files"] == "ok"


@covers("drover", "agent, node ls, node drain, node delete, volume salvage")
def test_nodes_and_a_salvage(old, processes):
    cluster = Cluster(processes).start_separately(nodes=2)
    cluster.client = cluster.daemon = old
    try:
        cluster.make("db", CONTENT, "--replicas", 2)
        cluster.add_node("--zone", "old")
        assert [each["zone"] for each in cluster.json("node", "ls") if each["ready"]] == ["", "", "old"]
        cluster.cli("volume", "detach", "db")
        cluster.cli("node", "drain", "node-1", "--wait")
        assert sorted(each["node"] for each in cluster.await_rest("db")["replicas"]) == ["node-2", "node-3"]

        cluster.attach("db", "--node", "node-3")
        cluster.await_modes("db", "RW", "RW")
        cluster.power_off("node-2")
        cluster.write("db", 0, b"lost")
        cluster.await_modes("db", "RW", "ERR")
        cluster.cli("volume", "detach", "db")
        cluster.power_off("node-3")
        cluster.start_agent("node-2")
        cluster.await_volume("db", lambda it: it["robustness"] == "faulted")
        cluster.cli("volume", "salvage", "db")
        assert_same(cluster.content("db"), CONTENT)
        cluster.cli("node", "delete", "node-3")
        assert "node-3" not in cluster.cli("node", "ls")
    finally:
        cluster.end()


@covers("drover", "up, manager, store move")
def test_todays_daemons_take_over_from_the_old_ones(old, processes):
    cluster = Cluster(processes)
    cluster.daemon = old
    cluster.start_all_in_one("--nodes", 1)
    try:
        cluster.make("db", CONTENT, "--replicas", 1)
        cluster.manager.stop()
        cluster.start_manager()
        assert [each["name"] for each in cluster.json("volume", "ls")] == ["db"]
        cluster.manager.stop()
        shutil.copy(cluster.folder / "manager.db", "copy.db")
        cluster.daemon = DROVER
        cluster.start_all_in_one("--nodes", 1)
        assert_same(cluster.content("db"), CONTENT)
        cluster.manager.stop()
        run(old, "store", "move", "--from", "sqlite:copy.db", "--to", "sqlite:moved.db")
        cluster.manager = processes.start(DROVER, "manager", "--listen", f"{HOST}:{cluster.port}", "--store",
                                          "sqlite:moved.db", port=cluster.port)
        assert [each["name"] for each in cluster.json("volume", "ls")] == ["db"]
    finally:
        cluster.end()


@covers("drover", "certs")
def test_certificates(old, processes):
    run(old, "certs", "certs", "--host", HOST, "--days", 2)
    cluster = Cluster(processes).start_all_in_one("--nodes", 1, "--tls-dir", "certs/node")
    cluster.client, cluster.url = old, f"https://{HOST}:{cluster.port}"
    try:
        cluster.cli("--tls-dir", "certs/admin", "volume", "create", "db", "--size", "1M", "--replicas", 1, "--wait")
        assert "db" in cluster.cli("--tls-dir", "certs/read-only", "volume", "ls")
        cluster.refuses("read-only", "--tls-dir", "certs/read-only", "volume", "delete", "db")
    finally:
        cluster.end()


@covers("drover-engine", """import, dump, info, expand, scrub, export-volume, snapshot create, snapshot ls,
    snapshot info, snapshot revert, snapshot rm, snapshot purge, snapshot purge-status, snapshot hash,
    snapshot hash-status, snapshot hash-cancel""")
def test_the_engines_snapshots(old, processes):
    image = make_mixed_image("image").read_bytes()
    run(old, "import", "image", "vol")
    run(old, "dump", "vol", "--output", "by-old")
    assert_same("by-old", image)
    volume = Volume(processes, "vol", [Replica(processes, "vol")], client=old)
    volume.cli("snapshot", "create", "first", "--label", "n=1")
    volume.write(0, CONTENT)
    assert volume.json("snapshot", "create", "second", "--json")["replicas"][volume.replica.url]["taken"]
    assert volume.cli("snapshot", "ls").split() == ["ID", "second", "first"]
    assert volume.json("snapshot", "info")["first"]["labels"] == {"n": "1"}
    volume.cli("snapshot", "hash", "first")
    status, = volume.await_jobs("snapshot", "hash-status", "first")
    assert status["state"] == "complete" and status["checksum"]
    volume.cli("snapshot", "hash-cancel", "first")
    volume.cli("scrub")

    receiver = start_receiver(processes, "exported")
    volume.cli("export-volume", "--snapshot-name", "second", "--receiver-address", HOST, "--receiver-port",
               receiver.port)
    receiver.ends_with(0)
    assert_same("exported", CONTENT + image[len(CONTENT):])
    volume.cli("snapshot", "revert", "first")
    volume.cli("snapshot", "rm", "second")
    volume.purge()
    assert volume.json("snapshot", "info").keys() == {"first", "volume-head"}
    volume.cli("expand", "--size", "17M")
    assert int(volume.json("info")["size"]) == 17 * MIB
    volume.assert_replicas_hold(image + bytes(MIB))
    # Today's controller has migrated the replica.
    refused("format version 2, which is newer", old, "dump", "vol", "--output", "by-old")


@covers("drover-engine", """snapshot clone, snapshot clone-status, snapshot clone-cancel, flatten, flatten-status,
    add-replica, rm-replica, ls-replica, replica-rebuild-status, replica-rebuild-cancel""")
def test_the_engines_clones_and_rebuilds(old, processes, pause):
    source = Volume.of_image(processes, "source", make_mixed_image("image"))
    copy = Volume(processes, "copy", [Replica(processes, "copy", "--size", "16M")], client=old)
    pause.at(1)
    cloning = processes.start(*copy.command(*source.as_source()))
    wait_until(lambda: copy.clone_status()["bytesDone"] > 0)
    copy.cli("snapshot", "clone-cancel")
    cloning.ends_with(1, "cancelled")
    pause.release()
    copy.cli(*source.as_source(), "--mode", "lazy", "--manual-flatten", "--slice", "256K")
    assert copy.json("flatten-status")["stage"] == "metadata-installed"
    copy.cli("flatten")
    assert copy.json("flatten-status")["stage"] == "cloned"

    first, added = copy.replica, Replica(processes, "added", "--size", "16M")
    pause.at(1)
    adding = processes.start(*copy.command("add-replica", added.url))
    pause.await_held()
    assert copy.modes() == ["RW", "WO"] and copy.json("replica-rebuild-status")[added.url]["isRebuilding"]
    copy.cli("replica-rebuild-cancel", added.url)
    adding.ends_with(1)
    pause.release()
    copy.add(added)
    copy.cli("rm-replica", first.url)
    assert copy.modes() == ["RW"]
    copy.assert_replicas_hold("image")


@covers("drover-engine", "replica, controller, reader, tunnel")
def test_the_engines_daemons(old, processes, monkeypatch):
    run(DROVER, "certs", "certs")
    tls = Path("certs/admin").absolute()
    monkeypatch.setenv("DROVER_TLS_DIR", str(tls.with_name("node")))
    replicas = [Replica(processes, name, "--size", len(CONTENT), program=program)
                for name, program in (("new", ENGINE), ("old", old))]
    volume = Volume(processes, "vol", replicas, program=old)
    with connected(volume.uri.replace("nbd:", "nbds:"), tls) as client:
        client.pwrite(CONTENT, 0)
    volume.cli("snapshot", "create", "snap")
    volume.process.stop()
    volume.program = ENGINE
    volume.start()

    port = free_port()
    processes.start(old, "reader", "view", "--listen", f"{HOST}:{port}", "--nbd", f"{HOST}:{port + 1}", "--replica",
                    replicas[0].url, "--snapshot-name", "snap", port=port)
    processes.start(old, "tunnel", f"{HOST}:{volume.port + 1}", "--socket", "tunnel.sock", "--ready-file", "ready")
    wait_until(Path("ready").exists)
    for uri, certificates in (f"nbds://{HOST}:{port + 1}/view", tls), ("nbd+unix:///vol?socket=tunnel.sock", None):
        with connected(uri, certificates) as client:
            assert_same(client.pread(len(CONTENT), 0), CONTENT)


@covers("drover-sync", "send, receive")
def test_sync_goes_both_ways(old, processes):
    make_mixed_image("source")
    Path("token").write_text("s3cret")
    for sender, receiver in (old, SYNC), (SYNC, old):
        Path("copy").unlink(missing_ok=True)
        for is_again in False, True:
            port = free_port()
            receiving = processes.start(receiver, "receive", "copy", "--listen", f"{HOST}:{port}", "--token-file",
                                        "token", port=port)
            report = run(sender, "send", "source", "--to", f"{HOST}:{port}", "--token-file", "token", "--compress",
                         "on").stdout
            receiving.ends_with(0)
            assert_same("copy", "source")
            assert (figure(report, "already there") > 0) == is_again


@pytest.fixture
def old_driver(old, cluster, monkeypatch):
    monkeypatch.setattr(kubelet, "CSI", old)
    started = kubelet.Driver(cluster)
    yield started
    started.end()


@covers("drover-csi", "")
def test_the_csi_driver_provisions(old_driver):
    driver = old_driver
    assert driver.Probe().ready.value and driver.GetCapacity().available_capacity > 0
    size = driver.create("db", numberOfReplicas="2").capacity_bytes
    driver.cluster.write("db", 0, CONTENT)
    snapshot = driver.snapshot("db", "monday")
    assert [each.snapshot.snapshot_id for each in driver.ListSnapshots().entries] == [snapshot]
    for name, source in ("restored", kubelet.of_snapshot(snapshot)), ("copy", kubelet.of_volume("db")):
        driver.create(name, size, source)
        driver.cluster.await_clone(name, "completed")
        assert_same(driver.cluster.content(name), CONTENT.ljust(size, b"\0"))
    grown = driver.ControllerExpandVolume(volume_id="copy", capacity_range={"required_bytes": 2 * size})
    assert grown.capacity_bytes == 2 * size
    assert [each.volume.volume_id for each in driver.ListVolumes().entries] == ["copy", "db", "restored"]
    driver.DeleteSnapshot(snapshot_id=snapshot)
    for name in "copy", "db", "restored":
        driver.cluster.cli("volume", "detach", name)
        driver.DeleteVolume(volume_id=name)
    driver.cluster.await_empty()


@covers("drover-csi", "")
def test_the_csi_driver_mounts_and_todays_takes_over(old_driver, monkeypatch):
    kubelet.skip_unless_mountable()
    driver = old_driver
    driver.create("db")
    target = driver.mount("db")
    (target / "file").write_bytes(CONTENT)
    assert not driver.stats("db", target).volume_condition.abnormal
    driver.process.stop()
    monkeypatch.setattr(kubelet, "CSI", BIN / "drover-csi")
    driver.start()
    assert not driver.stats("db", target).volume_condition.abnormal
    driver.unmount("db")
    assert_same(driver.mount("db") / "file", CONTENT)
