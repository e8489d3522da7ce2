"""The data planes in which agents host replicas and controllers."""

import json
import signal
import stat
import urllib.request
from pathlib import Path

from clusters import Cluster, connected, engine_processes, kill
from images import MIB, assert_same, noise
from processes import ENGINE, free_port, refused, run

CONTENT = noise(2 * MIB)
NAMES = [f"v{number}" for number in range(5)]


def make_all(cluster):
    for name in NAMES:
        cluster.make(name, CONTENT)
    return {name: cluster.volume(name) for name in NAMES}


def warnings_of(cluster, name):
    events = cluster.rest("GET", f"/v1/volumes/{name}/events")[1]["items"]
    return [each["message"] for each in events if each["warning"]]


def test_one_process_hosts_a_nodes_volumes_and_outlives_the_agent(nodes):
    volumes = make_all(nodes)
    planes = engine_processes(nodes.folder)
    assert len(planes) == 3
    assert {part["pid"] for each in volumes.values() for part in (*each["replicas"], each["engine"])} == set(planes)
    with connected(volumes["v0"]["endpoint"]) as client:
        for agent in nodes.agents.values():
            agent.crash()
        client.pwrite(CONTENT[:4096], 0)
        client.flush()
        for name in nodes.agents:
            nodes.start_agent(name)
        nodes.make("later", CONTENT)
        assert client.pread(4096, 0) == CONTENT[:4096]
    assert engine_processes(nodes.folder) == planes
    for name in NAMES:
        assert nodes.await_modes(name, "RW", "RW", "RW")["engine"]["name"] == volumes[name]["engine"]["name"]


def test_a_data_plane_takes_orders_only_from_its_own_user_wherever_its_folder_is(processes, request):
    cluster = Cluster(processes, "a folder whose name is long, with 100% odd signs? #" + "x" * 100).start_separately(1)
    request.addfinalizer(cluster.end)
    cluster.make("db", CONTENT, "--replicas", 1)
    socket, = cluster.folder.glob("*/run/*/control")
    assert [stat.filemode(each.stat().st_mode) for each in (socket.parent, socket)] == ["drwx------", "srw-------"]
    listed = json.loads(run(ENGINE, "instance", "ls", "--data-plane", f"unix:{socket}").stdout)
    assert "db" in json.dumps(listed)
    refused("control", ENGINE, "data-plane", "--listen", f"unix:{socket}")
    assert json.loads(run(ENGINE, "instance", "ls", "--data-plane", f"unix:{socket}").stdout) == listed


def test_an_agent_with_new_settings_gives_new_volumes_a_new_data_plane(nodes, monkeypatch):
    nodes.make("old", CONTENT)
    planes = set(engine_processes(nodes.folder))
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "rotated")
    nodes.agents["node-1"].crash()
    nodes.start_agent("node-1")
    nodes.make("new", CONTENT)
    added, = set(engine_processes(nodes.folder)) - planes
    assert "AWS_ACCESS_KEY_ID=rotated" in Path(f"/proc/{added}/environ").read_text().split("\0")
    assert added in [each["pid"] for each in nodes.volume("new")["replicas"]]
    assert {each["pid"] for each in nodes.volume("old")["replicas"]} == planes


def test_after_a_crash_every_volume_comes_back_and_says_what_happened(nodes):
    volumes = make_all(nodes)
    victim = volumes["v0"]["engine"]["pid"]
    kill(victim)
    for name in NAMES:
        nodes.await_volume(name, lambda it: it["endpoint"] and it["robustness"] == "healthy"
                           and victim not in [part["pid"] for part in (*it["replicas"], it["engine"])])
        assert_same(nodes.content(name), CONTENT)
    assert nodes.volume("v0")["endpoint"] == volumes["v0"]["endpoint"]
    assert any("controller" in each for each in warnings_of(nodes, "v0"))
    with urllib.request.urlopen(f"{nodes.url}/metrics") as reply:
        assert 'drover_volume_controller_failures_total{volume="v0"} 1\n' in reply.read().decode()


def test_a_controller_that_cannot_start_on_one_node_is_tried_on_another(processes, request):
    cluster = Cluster(processes).start_separately(0)
    request.addfinalizer(cluster.end)
    # These ports suffice for two replicas.
    first = free_port()
    cramped = cluster.add_node("--ports", f"{first}-{first + 9}")
    for name in "db", "other":
        cluster.cli("volume", "create", name, "--size", len(CONTENT), "--replicas", 1, "--wait")
    roomy = cluster.add_node()
    cluster.attach("other", "--node", roomy)
    cluster.write("db", 0, CONTENT)
    assert_same(cluster.content("db"), CONTENT)
    volume = cluster.volume("db")
    assert (volume["replicas"][0]["node"], volume["engine"]["node"]) == (cramped, roomy)
    assert any("its controller has failed: no port" in each for each in warnings_of(cluster, "db"))


def test_a_hung_node_holds_up_no_volume_on_another(nodes):
    """Its calls never end, so whatever waited for one of them would time out here."""
    for name in "node-2", "node-3":
        nodes.cli("node", "drain", name)
    for number in range(100):
        nodes.rest("POST", "/v1/volumes", {"name": f"v{number}", "size": MIB, "numberOfReplicas": 1})
        nodes.rest("POST", f"/v1/volumes/v{number}/attach", {"node": "node-1"})
    for number in range(100):
        nodes.await_volume(f"v{number}", lambda it: it["endpoint"])
    nodes.cli("node", "drain", "node-2", "--cancel")
    nodes.cli("volume", "create", "other", "--size", MIB, "--replicas", 1, "--wait")
    hung = nodes.agents["node-1"].pid, *engine_processes(nodes.folder / "node-1")
    kill(*hung, how=signal.SIGSTOP)
    for number in range(100):
        assert nodes.rest("POST", f"/v1/volumes/v{number}/snapshots", {"name": "s"})[0] == 201
    nodes.write("other", 0, CONTENT[:MIB])
    nodes.cli("snapshot", "create", "other", "s")
    assert nodes.volume("other")["engine"]["node"] != "node-1"
    kill(*hung, how=signal.SIGCONT)
    for number in range(100):
        nodes.await_volume(f"v{number}", lambda it: it["endpoint"] and it["robustness"] == "healthy")
