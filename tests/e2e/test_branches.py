"""What linked clones cost, and what their records tell of it."""

import os
from datetime import datetime

from clusters import connected
from images import MIB, assert_same, noise
from processes import wait_until

CONTENT = noise(16 * MIB)
# The reserve, journals, maps and checksums of one replica.
SLACK = MIB


def branch(cluster, *names):
    for name in names:
        cluster.cli("volume", "create", name, "--from", "snap://golden/v1", "--mode", "linked", "--wait")


def make_golden(cluster):
    cluster.make("golden", CONTENT)
    cluster.cli("snapshot", "create", "golden", "v1")


def disk_use(cluster, node):
    """Each file once, however many names it has."""
    files = {}
    for folder, _, names in os.walk(cluster.folder / node / "replicas"):
        for name in names:
            try:
                status = os.lstat(os.path.join(folder, name))
            except FileNotFoundError:
                continue
            files[status.st_ino] = 512 * status.st_blocks
    return sum(files.values())


def await_figures_that_add_up(cluster):
    """Gives the volumes by name, once every node's figures are those of its disk."""
    def settled():
        volumes = cluster.rest("GET", "/v1/volumes?hidden=true")[1]["items"]
        for node in cluster.rest("GET", "/v1/nodes")[1]["items"]:
            own = sum(int(each["exclusiveBytes"]) for volume in volumes for each in volume["replicas"]
                      if each["node"] == node["name"])
            if not own + int(node["sharedBytes"]) == int(node["usedBytes"]) == disk_use(cluster, node["name"]):
                return None
        return {volume["name"]: volume for volume in volumes}
    return wait_until(settled, "the nodes' figures to add up")


def is_about(figure, mebibytes_on_each_node):
    return 0 <= int(figure) - 3 * mebibytes_on_each_node * MIB <= 3 * SLACK


def test_space_figures_add_up_and_say_what_a_deletion_frees(cluster):
    make_golden(cluster)
    branch(cluster, "a", "b")
    cluster.write("a", 0, noise(4 * MIB, 1))
    for name in "golden", "a":
        cluster.cli("volume", "detach", name)
    for name in "golden", "a", "b":
        cluster.await_rest(name)
    volumes = await_figures_that_add_up(cluster)
    assert all(is_about(each["sharedBytes"], 16) for each in volumes.values()), volumes
    assert is_about(volumes["a"]["exclusiveBytes"], 4) and is_about(volumes["golden"]["exclusiveBytes"], 0)
    snapshot, = cluster.json("snapshot", "ls", "golden")
    assert is_about(snapshot["exclusiveBytes"], 0) and is_about(snapshot["sharedBytes"], 16)

    for name in "golden", "a":
        before = sum(disk_use(cluster, f"node-{number}") for number in (1, 2, 3))
        promised = int(volumes[name]["exclusiveBytes"])
        cluster.cli("volume", "delete", name, "--wait")
        wait_until(lambda: before - sum(disk_use(cluster, f"node-{number}") for number in (1, 2, 3)) == promised)
        volumes = await_figures_that_add_up(cluster)
    last = cluster.await_volume("b", lambda it: it["sharedBytes"] == "0")
    assert is_about(last["exclusiveBytes"], 16)
    assert_same(cluster.content("b"), CONTENT)


def test_a_drain_keeps_the_sharing_between_a_source_and_its_clones(nodes):
    names = [f"vm{number}" for number in range(5)]
    make_golden(nodes)
    branch(nodes, *names)
    nodes.write("vm3", MIB, b"own" * 4096)
    new = nodes.add_node()
    nodes.cli("node", "drain", "node-3", "--wait")
    await_figures_that_add_up(nodes)
    assert nodes.node(new)["replicaCount"] == 6 and disk_use(nodes, new) < len(CONTENT) + 6 * SLACK
    for copy in nodes.replica_contents("vm3"):
        assert_same(copy, CONTENT[:MIB] + b"own" * 4096 + CONTENT[MIB + 3 * 4096:])


def test_clones_that_have_outlived_their_source_are_rebuilt_sharing(nodes):
    names = [f"vm{number}" for number in range(4)]
    make_golden(nodes)
    branch(nodes, *names)
    nodes.cli("volume", "delete", "golden", "--wait")
    nodes.cli("setting", "set", "replica-grace-seconds", 0)
    new = nodes.add_node()
    nodes.power_off("node-3")
    for name in names:
        nodes.await_volume(name, lambda it: any((each["node"], each["mode"]) == (new, "RW") for each in it["replicas"]))
    assert disk_use(nodes, new) < len(CONTENT) + 4 * SLACK
    assert_same(nodes.content("vm2"), CONTENT)


def test_a_volume_tells_when_it_was_attached_and_written_and_who_is_connected(cluster):
    cluster.cli("volume", "create", "db", "--size", MIB, "--wait")
    new = cluster.await_rest("db")
    assert "lastAttached" not in new and "lastWritten" not in new
    with connected(cluster.attach("db")) as client:
        client.pread(4096, 0)
        served = cluster.await_volume("db", lambda it: len(it["engine"]["connections"]) == 1)
        assert "lastWritten" not in served and not served["engine"]["salvage"]
        client.pwrite(b"x" * 4096, 0)
    cluster.await_volume("db", lambda it: not it["engine"]["connections"])
    cluster.cli("volume", "detach", "db")
    rested = cluster.await_rest("db")
    made, attached, written = (datetime.fromisoformat(rested[key]).replace(microsecond=0)
                               for key in ("created", "lastAttached", "lastWritten"))
    assert made <= attached and made <= written


def test_routine_events_leave_warnings_alone_and_the_log_outlives_its_volume(cluster):
    def events():
        return cluster.rest("GET", "/v1/volumes/golden/events")[1]

    make_golden(cluster)
    cluster.stop_instance(cluster.volume("golden")["replicas"][0])
    warnings = wait_until(lambda: [each for each in events()["items"] if each["warning"]])
    cluster.await_modes("golden", "RW", "RW", "RW")
    for number in range(60):
        cluster.cli("snapshot", "create", "golden", f"s{number}")
        cluster.cli("snapshot", "delete", "golden", f"s{number}")
    cluster.cli("volume", "delete", "golden", "--wait")
    log = wait_until(lambda: "deleted" in (now := events()) and now)
    assert len(log["items"]) == 100 and log["items"][:len(warnings)] == warnings
