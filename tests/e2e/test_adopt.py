"""Taking replicas that have no record under the manager."""

import json
import shutil
from pathlib import Path

import pytest

from clusters import connected
from images import MIB, assert_same, fingerprint, noise, sha256
from processes import ROOT, run
from records import lose_records
from volumes import Replica

OLD, NEW = noise(MIB), noise(MIB, 1)
LONGHORN_REPLICAS = ROOT.parent / "shared/longhorn-replicas"


def start_without_records(nodes):
    """Restarts the agents too, which would register again only after a while."""
    lose_records(nodes)
    for name, agent in nodes.agents.items():
        if agent.poll() is None:
            agent.stop()
            nodes.start_agent(name)


def test_orphans_are_adopted_with_their_snapshots_images_sources_and_guests(nodes):
    Path("base.img").write_bytes(OLD)
    nodes.cli("image", "create", "base", "base.img")
    nodes.cli("volume", "create", "db", "--backing-image", "base", "--wait")
    nodes.write("db", 0, b"first")
    nodes.cli("snapshot", "create", "db", "first")
    target = "backup", "target", f"file://{Path('backups').absolute()}"
    nodes.cli(*target)
    nodes.cli("backup", "create", "db", "one", "--wait")
    nodes.cli("volume", "create", "lazy", "--from", "snap://db/first", "--mode", "lazy", "--manual-flatten")
    nodes.cli("volume", "create", "blank", "--size", MIB, "--replicas", 2, "--wait")
    nodes.await_rest("lazy")
    before = nodes.volume("db")
    with connected(before["endpoint"]) as guest:
        start_without_records(nodes)
        nodes.cli(*target)
        nodes.refuses("adopt its source volume", "volume", "adopt", "lazy")
        nodes.refuses("no node that is ready has an orphaned replica of nothing", "volume", "adopt", "nothing")
        after = nodes.json("volume", "adopt", "db", "--wait")
        guest.pwrite(NEW, 0)
        guest.flush()
    assert [after[key] for key in ("id", "size", "backingImage", "endpoint", "numberOfReplicas")] == [
        before["id"], str(MIB), "base", before["endpoint"], 3]
    assert nodes.json("volume", "adopt", "db")["id"] == before["id"]
    assert nodes.json("backup", "get", "db", "one")["origin"] == "this-volume"
    nodes.refuses("inherited from its adopted replicas", "snapshot", "create", "db", "first")
    assert nodes.json("volume", "adopt", "lazy")["origin"]["snapshot"] == "first"
    assert nodes.json("volume", "adopt", "blank", "--wait")["numberOfReplicas"] == 2
    assert not any(node["orphans"] for node in nodes.json("node", "ls"))

    assert_same(nodes.content("blank"), bytes(MIB))
    assert [sha256(each) for each in nodes.replica_contents("db")] == [sha256(NEW)] * 3
    nodes.cli("volume", "delete", "db", "--wait")
    assert_same(nodes.content("lazy"), b"first" + OLD[5:])
    for name in "lazy", "blank":
        nodes.cli("volume", "delete", name, "--wait")
    nodes.cli("image", "delete", "base")
    nodes.await_empty()


def test_a_name_that_two_volumes_have_had_needs_an_id(nodes):
    ids = []
    for content in OLD, NEW:
        nodes.make("db", content, "--replicas", 1)
        ids.append(nodes.json("volume", "detach", "db")["id"])
        start_without_records(nodes)
    refusal = run(*nodes.command("volume", "adopt", "db"), status=1).stderr
    assert "choose one with --id" in refusal and all(each[:8] in refusal for each in ids)
    nodes.refuses("is not a volume's id", "volume", "adopt", "db", "--id", "../x", status=2)
    assert nodes.json("volume", "adopt", "db", "--id", ids[0].upper())["id"] == ids[0]
    nodes.refuses("already exists", "volume", "adopt", "db", "--id", ids[1][:8])
    assert_same(nodes.content("db"), OLD)
    nodes.cli("volume", "delete", "db", "--wait")
    nodes.cli("volume", "adopt", "db")
    assert_same(nodes.content("db"), NEW)


def test_a_stale_orphan_is_not_served_while_the_newer_ones_are_away(nodes):
    nodes.make("db", OLD)
    nodes.cli("volume", "detach", "db")
    nodes.power_off("node-1")
    nodes.write("db", 0, NEW)
    nodes.cli("volume", "detach", "db")
    nodes.power_off("node-2", "node-3")
    start_without_records(nodes)
    nodes.start_agent("node-1")
    assert nodes.rest("POST", "/v1/volumes/db/adopt")[0] == 201
    nodes.await_volume("db", lambda it: it["robustness"] == "faulted" and "salvage" in it["reason"])
    for name in "node-2", "node-3":
        nodes.start_agent(name)
    assert [sha256(each) for each in nodes.replica_contents("db")] == [sha256(NEW)] * 3


@pytest.mark.parametrize("name", ["chain", "branched"])
def test_a_longhorn_directory_is_adopted_with_its_snapshots_and_left_as_it_is(cluster, name):
    if not LONGHORN_REPLICAS.exists():
        pytest.skip("the folder of Longhorn's replicas is absent")
    expected = json.loads((LONGHORN_REPLICAS / "expected.json").read_text())[name]
    Path("longhorn").mkdir()
    run("tar", "-xzf", LONGHORN_REPLICAS / f"{name}.tar.gz", "-C", "longhorn")
    directory = next(Path("longhorn").rglob("volume.meta")).parent
    before = fingerprint(directory)
    volume = cluster.json("volume", "adopt", "db", "--directory", f"{directory}/", "--node", "node-2", "--wait")
    assert fingerprint(directory) == before and volume["robustness"] == "healthy"
    shutil.rmtree("longhorn")
    head = expected.pop("volume-head")
    assert [sha256(each) for each in cluster.replica_contents("db")] == [head["sha256"]] * 3
    # Longhorn takes one of its own for each expansion.
    assert {each for each in cluster.snapshots("db") if not each.startswith("expand-")} == set(expected)
    for snapshot, content in expected.items():
        cluster.cli("volume", "create", snapshot, "--from", f"snap://db/{snapshot}", "--mode", "lazy", "--replicas", 1)
        assert sha256(cluster.content(snapshot)) == content["sha256"]


def test_a_directory_that_cannot_be_adopted_leaves_nothing(cluster, processes):
    adopt = "volume", "adopt", "db", "--node", "node-1", "--directory"
    cluster.refuses("a directory and its node go together", "volume", "adopt", "db", "--directory", ".", status=2)
    cluster.refuses("neither an absolute path nor an orphan", *adopt, "nothing", status=2)
    cluster.refuses("is not a replica directory", *adopt, "./nothing")
    cluster.make("other", OLD)
    cluster.refuses("it is a replica of the volume other", *adopt,
                    next(each["directory"] for each in cluster.volume("other")["replicas"] if each["node"] == "node-1"))
    cluster.cli("volume", "delete", "other", "--wait")

    Path("base.img").write_bytes(OLD)
    replica = Replica(processes, "above", "--size", MIB, "--backing-file", "base.img")
    cluster.refuses("--backing-image", *adopt, "above")
    cluster.cli("image", "create", "base", "base.img")
    cluster.refuses("in use", *adopt, "above", "--backing-image", "base")
    replica.process.stop()
    assert cluster.json("volume", "ls", "--all") == [] and not list(cluster.folder.glob("*/replicas/*"))

    cluster.cli(*adopt, "above", "--backing-image", "base", "--replicas", 2, "--wait")
    Path("base.img").unlink()
    assert [sha256(each) for each in cluster.replica_contents("db")] == [sha256(OLD)] * 2
