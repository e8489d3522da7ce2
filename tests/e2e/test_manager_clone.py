"""Clones that are declared to the manager."""

import itertools
import os
import pty
import re
import select
from pathlib import Path

import pytest

from clusters import connected, kill
from images import MIB, assert_same, make_mixed_image, noise, sha256
from processes import run, wait_until

CONTENT = noise(6 * MIB)


@pytest.mark.parametrize("on_image", [False, True])
def test_clones_an_attached_and_then_a_detached_source(cluster, pause, web, on_image):
    expected = bytearray(make_mixed_image("base.img").read_bytes() if on_image else 16 * MIB)
    if on_image:
        run("qemu-img", "convert", "-O", "qcow2", "base.img", "base.qcow2")
        cluster.cli("image", "create", "base", f"{web}/base.qcow2", "--checksum", sha256("base.qcow2"))
    cluster.cli("volume", "create", "src", "--size", "16MiB", *(["--backing-image", "base"] if on_image else []))
    expected[MIB:MIB + len(CONTENT)] = CONTENT
    cluster.write("src", MIB, CONTENT)
    endpoint = cluster.attach("src")

    status = cluster.json("volume", "clone", "src", "copy", "--wait")["cloneStatus"]
    wanted = dict(sourceVolume="src", snapshot="clone-copy", state="completed", progress=100, error="", attemptCount=1)
    assert {key: status[key] for key in wanted} == wanted
    assert_same(cluster.content("copy"), expected)
    assert [sha256(each) for each in cluster.replica_contents("copy")] == [sha256(expected)] * 3
    assert cluster.await_volume("src", lambda it: len(it["tickets"]) == 1)["endpoint"] == endpoint
    assert cluster.snapshots("src") == []
    cluster.cli("volume", "delete", "copy", "--wait")

    cluster.cli("volume", "detach", "src")
    cluster.await_rest("src")
    pause.at(1)
    cluster.cli("volume", "clone", "src", "copy")
    copy = cluster.await_copying("copy")
    source = cluster.volume("src")
    assert (source["state"], source["endpoint"], cluster.snapshots("src")) == ("attached", "", ["clone-copy"])
    assert (copy["cloneStatus"]["state"], len(copy["replicas"])) == ("initiated", 1)
    assert copy["engine"]["requestedDataSource"] == "snap://src/clone-copy"
    assert [each["isCloning"] for each in copy["engine"]["cloneStatus"].values()] == [True]
    cluster.refuses("is not completed: it is at", "volume", "attach", "copy")
    pause.release()
    cluster.await_clone("copy", "completed")
    cluster.await_rest("src")
    assert cluster.snapshots("src") == []
    cluster.await_rest("copy")
    assert_same(cluster.content("copy"), expected)

    if on_image:
        cluster.cli("image", "delete", "base")
        cluster.refuses("backingImage: image", "volume", "create", "late", "--backing-image", "base")
    for name in "src", "copy":
        cluster.cli("volume", "delete", name)
    cluster.await_empty()


def kill_replicas(cluster, name):
    kill(*(each["pid"] for each in cluster.volume(name)["replicas"]))


def is_copying(volume):
    return any(each["isCloning"] for each in volume.get("engine", {}).get("cloneStatus", {}).values())


def test_an_interrupted_clone_fails_and_another_succeeds(cluster, pause, processes):
    cluster.make("src", CONTENT)
    pause.at(1)
    waiting = processes.start(*cluster.command("volume", "clone", "src", "copy", "--clone-retries", 0, "--wait"))
    cluster.await_copying("copy")
    kill_replicas(cluster, "src")
    waiting.ends_with(1, "the clone into copy has failed")
    pause.release()
    status = cluster.await_rest("copy", "faulted")["cloneStatus"]
    assert (status["state"], status["attemptCount"], "nextAttemptAt" in status) == ("failed", 1, False)
    cluster.refuses(status["error"], "volume", "attach", "copy")
    cluster.refuses("dataSource: the clone into copy has failed", "volume", "clone", "copy", "third")
    wait_until(lambda: cluster.snapshots("src") == [])

    cluster.cli("volume", "delete", "copy", "--wait")
    cluster.cli("volume", "clone", "src", "copy", "--wait")
    assert_same(cluster.content("copy"), CONTENT)


@pytest.mark.parametrize("attached", [True, False])
@pytest.mark.parametrize("victim", ["source replicas", "target replica", "target controller"])
def test_a_failed_attempt_is_retried_from_the_same_snapshot(cluster, pause, attached, victim):
    cluster.make("src", CONTENT)
    if not attached:
        cluster.cli("volume", "detach", "src")
    pause.at(1)
    cluster.cli("volume", "clone", "src", "copy")
    first = cluster.await_copying("copy")
    if attached:
        cluster.write("src", 0, b"after the snapshot")
    # The state `failed` lasts only for the backoff, which doubles. If a stall hides it, the next attempt is failed too.
    failed = first["cloneStatus"]
    while failed["state"] != "failed":
        running = cluster.await_volume("copy", is_copying)
        if victim == "target controller":
            kill(running["engine"]["pid"])
        else:
            kill_replicas(cluster, "src" if victim == "source replicas" else "copy")
        failed = cluster.await_volume("copy", lambda it: it["cloneStatus"]["state"] == "failed" or it["cloneStatus"][
            "attemptCount"] > running["cloneStatus"]["attemptCount"])["cloneStatus"]
    assert failed["error"] and failed["nextAttemptAt"]
    pause.release()
    done = cluster.await_clone("copy", "completed")
    assert re.search(r"attempt 1 has failed, and another follows: \S", cluster.cli("volume", "events", "copy"))
    assert done["cloneStatus"]["attemptCount"] >= 2 and done["replicas"][0]["name"] == first["replicas"][0]["name"]
    assert_same(cluster.content("copy"), CONTENT)


def test_a_clone_may_be_larger_of_a_snapshot_and_with_fewer_replicas(cluster, pause):
    cluster.make("src", CONTENT)
    cluster.cli("snapshot", "create", "src", "monday")
    cluster.write("src", 0, b"tuesday")
    cluster.refuses("size: 1048576 bytes is smaller", "volume", "create", "x", "--from", "snap://src/monday", "--size",
                    "1M")
    pause.at(1)
    cluster.cli("volume", "create", "copy", "--from", "snap://src/monday", "--size", "8MiB", "--replicas", 2)
    cluster.cli("snapshot", "delete", "src", "monday")
    assert cluster.json("snapshot", "ls", "src")[0]["state"] == "deleting"
    pause.release()
    cluster.await_clone("copy", "completed")
    assert [sha256(each) for each in cluster.replica_contents("copy")] == [sha256(CONTENT + bytes(2 * MIB))] * 2
    wait_until(lambda: cluster.snapshots("src") == [])


def test_a_users_attach_and_detach_are_not_disturbed_by_a_clone(cluster, pause):
    cluster.make("src", CONTENT)
    cluster.cli("volume", "detach", "src")
    pause.at(1)
    cluster.cli("volume", "clone", "src", "copy")
    cluster.await_copying("copy")
    engine = cluster.volume("src")["engine"]
    with connected(cluster.attach("src")):
        assert "clone:copy still holds it" in cluster.cli("volume", "detach", "src")
    assert cluster.volume("src")["endpoint"] == ""
    elsewhere = next(f"node-{number}" for number in (1, 2, 3) if f"node-{number}" != engine["node"])
    attaching = cluster.processes.start(*cluster.command("volume", "attach", "src", "--node", elsewhere))
    cluster.await_volume("src", lambda it: len(it["tickets"]) == 2)
    pause.release()
    attaching.ends_with(0)
    with connected(attaching.output().strip()) as client:
        assert cluster.await_clone("copy", "completed")["cloneStatus"]["attemptCount"] == 1
        assert cluster.await_volume("src", lambda it: len(it["tickets"]) == 1)["engine"]["node"] == elsewhere
        assert client.pread(100, 0) == CONTENT[:100]


def test_deleting_the_source_takes_effect_after_the_clone(cluster, pause):
    cluster.make("src", CONTENT)
    pause.at(1)
    cluster.cli("volume", "clone", "src", "copy")
    cluster.cli("volume", "delete", "src")
    cluster.await_copying("copy")
    source = cluster.volume("src")
    assert source["state"] == "deleting" and "once the clone copy has ended" in source["reason"]
    cluster.refuses("is being deleted", "volume", "clone", "src", "other")
    pause.release()
    cluster.cli("volume", "delete", "src", "--wait")
    assert_same(cluster.content("copy"), CONTENT)


@pytest.mark.parametrize("moment", ["declared", "copying", "completed"])
def test_deletes_in_any_order_leave_nothing(cluster, pause, moment):
    deletes = ("volume", "delete", "src"), ("snapshot", "delete", "src", "snap"), ("volume", "delete", "copy")
    for order in itertools.permutations(deletes):
        cluster.make("src", CONTENT[:2 * MIB])
        cluster.cli("snapshot", "create", "src", "snap", "--keep")
        if moment != "completed":
            pause.at(1)
        cluster.cli("volume", "create", "copy", "--from", "snap://src/snap")
        if moment == "copying":
            cluster.await_copying("copy")
        if moment == "completed":
            cluster.await_clone("copy", "completed")
        for words in order:
            cluster.cli(*words)
        cluster.await_empty()
        if moment != "completed":
            pause.release()


def test_the_other_replicas_may_wait_for_the_first_attach(cluster):
    cluster.cli("setting", "set", "rebuild-clones", "on-attach")
    cluster.make("src", CONTENT)
    cluster.cli("volume", "clone", "src", "copy", "--wait")
    copy = cluster.await_rest("copy", "degraded")
    assert len(copy["replicas"]) == 1 and "first attach" in copy["reason"]
    assert_same(cluster.content("copy"), CONTENT)
    cluster.await_modes("copy", "RW", "RW", "RW")


def test_fifty_clones_at_once_queue_visibly_and_all_finish(cluster, pause):
    content = noise(MIB)
    cluster.make("src", content)
    cluster.cli("setting", "set", "clones-per-node", 3)
    names = [f"copy-{number}" for number in range(50)]
    pause.at(1)
    for name in names:
        assert cluster.rest("POST", "/v1/volumes", {"name": name, "dataSource": "vol://src"})[0] == 201
    reasons = set()

    def all_healthy():
        volumes = cluster.rest("GET", "/v1/volumes")[1]["items"]
        reasons.update(each["cloneStatus"]["reason"] for each in volumes)
        running = [each["replicas"][0]["node"] for each in volumes
                   if each["cloneStatus"].get("turn", {}).get("running")]
        assert all(running.count(node) <= 3 for node in running)
        return all(each["robustness"] == "healthy" for each in volumes)

    wait_until(lambda: all_healthy() or any(reason.startswith("queued: node-") for reason in reasons))
    pause.release()
    wait_until(all_healthy)
    assert any(reason.startswith("queued: node-") for reason in reasons)
    for name in names:
        assert cluster.volume(name)["cloneStatus"]["attemptCount"] == 1
        assert_same(cluster.content(name), content)
        cluster.cli("volume", "delete", name)
    source = cluster.await_volume("src", lambda it: len(it["tickets"]) == 1)
    assert source["snapshots"] == [] and len(list(Path(source["replicas"][0]["directory"]).glob("*.img"))) <= 2


def test_waiting_shows_a_progress_bar_on_a_terminal(cluster, pause, processes):
    cluster.make("src", CONTENT)
    ours, theirs = pty.openpty()
    shown = bytearray()

    def shows(words):
        while select.select([ours], [], [], 0)[0]:
            shown.extend(os.read(ours, 65536))
        return words in shown

    pause.at(2 * MIB)
    waiting = processes.start(*cluster.command("volume", "clone", "src", "copy", "--wait"), stderr=theirs)
    wait_until(lambda: shows(b"2 MiB of 6 MiB"))
    pause.at(4 * MIB)
    wait_until(lambda: shows(b"4 MiB of 6 MiB") and shows(b"left"))
    pause.release()
    waiting.ends_with(0)
    os.close(ours)
    os.close(theirs)
