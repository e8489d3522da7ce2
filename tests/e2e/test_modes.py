"""Linked, lazy and shallow clones under the manager."""

import concurrent.futures
import json
import os
import signal
import time
from pathlib import Path

import nbd
import pytest

from clusters import connected, engine_processes, kill
from images import KIB, MIB, allocated, assert_same, make_mixed_image, noise, sha256, space, survey
from processes import ENGINE, refused, run, wait_until

CONTENT = noise(6 * MIB)


def used_bytes(cluster):
    return space(cluster.folder, "*/replicas/**/*")


def shared_files(replica):
    return [path for path, status in survey(replica["directory"], "*.img", os.stat).items() if status.st_nlink > 1]


def make_source(cluster, *flags):
    cluster.make("src", CONTENT, *flags)
    cluster.cli("snapshot", "create", "src", "s")
    cluster.cli("volume", "detach", "src")


def clone(cluster, name, mode, *flags, source="snap://src/s"):
    return cluster.json("volume", "create", name, "--from", source, "--mode", mode, *flags)


def patched(content, offset, data):
    return content[:offset] + data + content[offset + len(data):]


def await_stage(cluster, name, stage):
    return cluster.await_volume(name, lambda it: it["cloneStatus"]["stage"] == stage)


def test_a_linked_clone_shares_its_sources_layers_until_it_is_flattened(cluster, pause):
    make_source(cluster)
    before = used_bytes(cluster)
    copy = clone(cluster, "copy", "Linked", "--size", "8MiB")
    assert (copy["cloneMode"], copy["cloneStatus"]["state"], copy["robustness"]) == ("linked", "completed", "healthy")
    assert (copy["cloneStatus"]["stage"], copy["cloneDepth"], copy["depth"]) == ("metadata-installed", 1, 1)
    snapshot, = cluster.json("snapshot", "ls", "src")
    assert (snapshot["clones"], snapshot["id"]) == (["copy"], copy["cloneStatus"]["snapshotId"])
    for replica in copy["replicas"]:
        beside, = (each for each in cluster.volume("src")["replicas"] if each["node"] == replica["node"])
        assert shared_files(replica)[0].samefile(shared_files(beside)[0])
    assert used_bytes(cluster) - before < 3 * MIB

    cluster.write("copy", MIB, b"x" * 4 * KIB)
    assert [allocated(next(Path(each["directory"]).glob("volume-head-*.img"))) for each in copy["replicas"]] == [
        4 * KIB] * 3
    expected = patched(CONTENT, MIB, b"x" * 4 * KIB) + bytes(2 * MIB)
    grandchild = clone(cluster, "grandchild", "linked", source="vol://copy")
    assert (grandchild["cloneDepth"], grandchild["depth"]) == (2, 2)
    flat = cluster.json("volume", "flatten", "grandchild", "--one-level", "--wait")
    assert [len(shared_files(each)) for each in flat["replicas"]] == [1] * 3

    with connected(cluster.attach("copy")) as client:
        pause.at(1, "copy")
        cluster.cli("volume", "flatten", "copy")
        cluster.await_volume("copy", lambda it: 0 < it["flatten"]["progress"] < 100)
        client.pwrite(b"online", 5)
        pause.release()
        flat = cluster.json("volume", "flatten", "copy", "--wait")
        assert client.pread(8, 4) == CONTENT[4:5] + b"online" + CONTENT[11:12]
    assert (flat["cloneStatus"]["stage"], flat["cloneDepth"], flat["flatten"]["progress"]) == ("cloned", 0, 100)
    assert not any(map(shared_files, flat["replicas"]))
    assert cluster.json("snapshot", "ls", "src")[0]["clones"] == []
    assert "relies on no other" in cluster.cli("volume", "flatten", "copy", "--wait")
    assert_same(cluster.content("src"), CONTENT)
    assert_same(cluster.content("grandchild"), expected)
    assert {sha256(each) for each in cluster.replica_contents("copy")} == {sha256(patched(expected, 5, b"online"))}


def test_what_cannot_be_cloned_is_refused_and_leaves_nothing(cluster):
    make_source(cluster)
    clone(cluster, "view", "shallow")
    files = {name for name in cluster.files() if "-r" in name}
    create = "volume", "create", "copy", "--from"
    cluster.refuses("must be thin", *create, "snap://src/s", "--mode", "linked", "--thick", status=2)
    cluster.refuses("is not a mode", *create, "snap://src/s", "--mode", "quick", status=2)
    cluster.refuses("cloneSlice: a slice must", *create, "snap://src/s", "--mode", "lazy", "--slice", "5000", status=2)
    cluster.refuses("needs the cloneMode lazy", *create, "snap://src/s", "--manual-flatten", status=2)
    for mode in "linked", "lazy", "shallow":
        cluster.refuses("smaller than the source's", *create, "snap://src/s", "--mode", mode, "--size", "1MiB")
        cluster.refuses("not found", *create, "snap://src/none", "--mode", mode)
    cluster.refuses("has its snapshot's", *create, "snap://src/s", "--mode", "shallow", "--size", "1GiB")
    cluster.refuses("refers to a snapshot", *create, "vol://src", "--mode", "shallow")
    cluster.refuses("cannot have snapshots", "snapshot", "create", "view", "s")
    cluster.refuses("cannot be expanded", "volume", "expand", "view", "--size", "1GiB")
    cluster.refuses("cannot be flattened", "volume", "flatten", "view")
    cluster.refuses("differs in cloneMode", "volume", "create", "view", "--from", "snap://src/s")
    assert cluster.volume("copy") is None and {name for name in cluster.files() if "-r" in name} == files


def test_a_linked_clone_streams_the_replicas_that_it_cannot_link_and_links_those_that_it_can(cluster):
    make_source(cluster, "--replicas", 2)
    assert len(clone(cluster, "copy", "linked", "--replicas", 3)["replicas"]) >= 2
    copy = cluster.await_rest("copy")
    assert sorted(len(shared_files(each)) for each in copy["replicas"]) == [0, 1, 1]

    cluster.cli("volume", "update", "copy", "--replicas", 1, "--wait")
    cluster.cli("volume", "update", "src", "--replicas", 3, "--wait")
    kept, = cluster.await_rest("copy")["replicas"]
    cluster.await_rest("src")
    before = used_bytes(cluster)
    cluster.cli("volume", "update", "copy", "--replicas", 3, "--wait")
    assert all(shared_files(each) for each in cluster.volume("copy")["replicas"] if each["name"] != kept["name"])
    assert used_bytes(cluster) - before < 2 * MIB
    assert {sha256(each) for each in cluster.replica_contents("copy")} == {sha256(CONTENT)}


def test_shared_space_returns_with_the_last_reference_also_after_a_crash(nodes):
    make_source(nodes)
    for name in "one", "two":
        clone(nodes, name, "linked")
    for name in "src", "two":
        nodes.write(name, 0, noise(len(CONTENT), seed=name))
        nodes.cli("volume", "detach", name)
        nodes.cli("snapshot", "delete", name, "s", "--wait")
        assert nodes.snapshots(name) == []
        nodes.await_rest(name)
    assert used_bytes(nodes) > 3 * 3 * len(CONTENT)
    nodes.cli("volume", "delete", "src", "--wait")
    assert_same(nodes.content("one"), CONTENT)
    nodes.cli("volume", "delete", "one")
    nodes.manager.crash()
    nodes.start_manager()
    wait_until(lambda: used_bytes(nodes) < 3 * (len(CONTENT) + MIB))
    assert_same(nodes.content("two"), noise(len(CONTENT), seed="two"))


def test_a_lazy_clone_fetches_what_is_read_and_pins_its_source_until_it_is_flattened(cluster):
    make_source(cluster, "--replicas", 1)
    copy = clone(cluster, "copy", "lazy", "--manual-flatten", "--slice", "256KiB", "--replicas", 3)
    assert (copy["cloneStatus"]["stage"], copy["robustness"]) == ("metadata-installed", "healthy")
    cluster.await_rest("copy")
    cluster.await_rest("src")
    bases = [Path(each["directory"], "volume-snap-s.img") for each in copy["replicas"]]
    refused("has not been fetched; flatten it first", ENGINE, "dump", bases[0].parent, "--output", "dump.img")
    cluster.cli("snapshot", "delete", "src", "s", "--wait")
    assert cluster.snapshots("src") == []
    assert [(each["hidden"], each["clones"]) for each in cluster.json("snapshot", "ls", "src", "--all")] == [
        (True, ["copy"])]
    cluster.refuses("while copy reads from it", "snapshot", "create", "src", "s")
    cluster.cli("volume", "delete", "src", "--wait")
    cluster.make("src", bytes(MIB))

    with connected(cluster.attach("copy")) as client:
        client.pwrite(b"x" * 4 * KIB, 0)
        assert client.pread(4 * KIB, 0) == b"x" * 4 * KIB and sum(map(allocated, bases)) == 0
        assert client.pread(100, MIB) == CONTENT[MIB:MIB + 100]
        assert sum(map(allocated, bases)) == 256 * KIB
        client.pwrite(b"part", 3 * MIB + 1)
    expected = patched(patched(CONTENT, 0, b"x" * 4 * KIB), 3 * MIB + 1, b"part")

    cluster.cli("snapshot", "create", "copy", "t")
    for mode in "full-copy", "linked", "lazy", "shallow":
        clone(cluster, mode, mode, "--wait", source="snap://copy/t")
        assert_same(cluster.content(mode), expected)
    flat = cluster.json("volume", "flatten", "copy", "--wait")
    assert flat["cloneStatus"]["stage"] == "cloned" and "origin" not in flat
    cluster.cli("volume", "flatten", "linked", "--wait")
    for name in "shallow", "lazy":
        cluster.cli("volume", "delete", name)
    wait_until(lambda: not any(each["hidden"] for each in cluster.json("volume", "ls", "--all")))
    for name in "copy", "linked":
        assert {sha256(each) for each in cluster.replica_contents(name)} == {sha256(expected)}


def test_a_background_flatten_resumes_after_kills_and_a_rebuild_fetches_nothing(nodes, pause):
    make_source(nodes)
    pause.at(0)
    replicas = clone(nodes, "copy", "lazy")["replicas"]
    wait_until(lambda: [offset for _, offset in pause.held()].count(0) == len(replicas))
    maps = {path: path.stat().st_size for path in nodes.folder.glob("*/replicas/copy-*/arrived-*.map")}
    time.sleep(1)  # A base is flushed with the first batch that comes after a second.
    pause.at(2 * MIB)
    wait_until(lambda: [path.stat().st_size > size for path, size in maps.items()] == [True] * len(replicas))
    copy = nodes.await_volume("copy", lambda it: it["flatten"]["progress"] >= 30)
    pause.at(0)
    kill(copy["engine"]["pid"], *(each["pid"] for each in copy["replicas"]))
    nodes.manager.crash()
    nodes.start_manager()
    seen = nodes.await_volume("copy", lambda it: it.get("engine", {}).get("pid") not in (0, None, copy["engine"]["pid"])
                              and "troubledSince" not in it["engine"])
    assert seen["flatten"]["progress"] > 5
    assert json.loads(run(ENGINE, "--url", seen["engine"]["address"], "flatten-status").stdout)["bytesDone"] == 2 * MIB
    pause.release()
    nodes.cli("volume", "flatten", "copy", "--wait")
    assert {sha256(each) for each in nodes.replica_contents("copy")} == {sha256(CONTENT)}

    clone(nodes, "other", "lazy", "--manual-flatten", "--replicas", 1)
    nodes.write("other", 1, b"own")
    other = nodes.json("volume", "update", "other", "--replicas", 3, "--wait")
    assert sum(allocated(Path(each["directory"], "volume-snap-s.img")) for each in other["replicas"]) == MIB
    nodes.cli("volume", "flatten", "other", "--wait")
    assert {sha256(each) for each in nodes.replica_contents("other")} == {sha256(patched(CONTENT, 1, b"own"))}


@pytest.mark.parametrize("mode", ["lazy", "shallow"])
def test_reads_wait_for_the_source_then_fail_and_recover_with_it(nodes, mode):
    nodes.cli("setting", "set", "source-wait-seconds", 2)
    make_source(nodes, "--replicas", 1)
    home = nodes.volume("src")["replicas"][0]["node"]
    clone(nodes, "copy", mode, *(["--manual-flatten", "--replicas", 2] if mode == "lazy" else []))
    with connected(nodes.attach("copy")) as client:
        assert client.pread(4 * KIB, 0) == CONTENT[:4 * KIB]
        kill(nodes.agents[home].pid, how=signal.SIGSTOP)  # So that it starts no other.
        nodes.stop_instance(nodes.volume("src")["replicas"][0])
        try:
            with pytest.raises(nbd.Error) as raised:
                client.pread(4 * KIB, 2 * MIB)
            assert raised.value.errno == "EIO"
            stranded = nodes.await_volume("copy", lambda it: "does not come from snap://src/s" in it["reason"])
            assert stranded["robustness"] == ("degraded" if mode == "lazy" else "faulted")
            if mode == "lazy":
                assert client.pread(4 * KIB, 0) == CONTENT[:4 * KIB]
                client.pwrite(b"w" * 4 * KIB, 4 * MIB)
                client.pwrite(b"part", 100)  # Only one replica has the rest of this block.
                with pytest.raises(nbd.Error):
                    client.pwrite(b"lost", 5 * MIB + 1)
        finally:
            kill(nodes.agents[home].pid, how=signal.SIGCONT)
        nodes.await_volume("copy", lambda it: (it["reason"], it["robustness"]) == ("", "healthy"))
        assert client.pread(4 * KIB, 2 * MIB) == CONTENT[2 * MIB:2 * MIB + 4 * KIB]
    if mode == "lazy":
        nodes.cli("volume", "flatten", "copy", "--wait")
        expected = patched(patched(CONTENT, 4 * MIB, b"w" * 4 * KIB), 100, b"part")
        assert {sha256(each) for each in nodes.replica_contents("copy")} == {sha256(expected)}


@pytest.mark.parametrize("mode", ["lazy", "shallow"])
def test_a_damaged_source_replica_is_passed_over(cluster, mode):
    make_source(cluster)
    cluster.cli("volume", "export", "src", "sums-taken.img", "--snapshot", "s")
    cluster.attach("src")
    layers = [Path(each["directory"], "volume-snap-s.img") for each in cluster.volume("src")["replicas"]]
    wait_until(lambda: all(Path(f"{each}.sums").read_bytes()[:8] == b"DROVSUM1" for each in layers))
    for index, layer in enumerate(layers):
        with open(layer, "r+b") as file:
            os.pwrite(file.fileno(), b"damage", index * 2 * MIB)
    clone(cluster, "copy", mode, "--replicas", 1)
    with connected(cluster.attach("copy")) as client:
        assert_same(b"".join(client.pread(MIB, at) for at in range(0, len(CONTENT), MIB)), CONTENT)


def test_a_shallow_volume_is_a_read_only_reference(cluster):
    expected = patched(make_mixed_image("base.img").read_bytes(), MIB + 1, b"above the image")
    cluster.cli("image", "create", "base", "base.img", "--wait")
    cluster.cli("volume", "create", "src", "--backing-image", "base")
    cluster.write("src", MIB + 1, b"above the image")
    cluster.cli("snapshot", "create", "src", "s")
    before = used_bytes(cluster)
    view = clone(cluster, "view", "shallow")
    assert (view["replicas"], view["cloneStatus"]["state"], view["actualSize"]) == ([], "completed", "0")
    uris = {cluster.attach("view", "--node", node) for node in ("node-1", "node-2", "node-3")}
    cluster.write("src", 0, b"later")
    with connected(*uris) as one, connected(*uris) as other:
        assert one.is_read_only() and other.pread(20, MIB) == expected[MIB:MIB + 20]
        one.set_strict_mode(0)
        for change in (lambda: one.pwrite(b"x", 0)), (lambda: one.zero(512, 0)), (lambda: one.trim(512, 0)):
            with pytest.raises(nbd.Error) as raised:
                change()
            assert raised.value.errno == "EPERM"
    assert used_bytes(cluster) - before < 100 * KIB

    cluster.cli("volume", "delete", "src", "--wait")
    assert clone(cluster, "second", "shallow", source="vol://view")["origin"] == cluster.volume("view")["origin"]
    cluster.cli("volume", "delete", "view", "--wait")
    cluster.cli("volume", "export", "second", "out.img")
    assert_same("out.img", expected)
    for mode in "full-copy", "linked", "lazy":
        clone(cluster, mode, mode, "--wait", source="vol://second")
    cluster.cli("volume", "delete", "second")
    await_stage(cluster, "lazy", "cloned")
    wait_until(lambda: len(cluster.json("volume", "ls", "--all")) == 3)
    for mode in "full-copy", "linked", "lazy":
        assert_same(cluster.content(mode), expected)


def test_concurrent_and_repeated_references_are_never_miscounted(cluster):
    make_source(cluster)

    def come_and_go(number):
        name = f"view-{number % 5}"
        body = {"name": name, "dataSource": "snap://src/s", "cloneMode": "shallow"}
        return cluster.rest("POST", "/v1/volumes", body)[0], cluster.rest("DELETE", f"/v1/volumes/{name}")[0]

    clone(cluster, "last", "shallow")
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        assert any(created == 201 and deleted == 200 for created, deleted in list(pool.map(come_and_go, range(60))))
    cluster.cli("snapshot", "delete", "src", "s", "--wait")
    assert_same(cluster.content("last"), CONTENT)
    assert [each["clones"] for each in cluster.json("snapshot", "ls", "src", "--all")] == [["last"]]
    cluster.cli("volume", "delete", "last")
    wait_until(lambda: cluster.json("snapshot", "ls", "src", "--all") == [] and not engine_processes(cluster.folder))
