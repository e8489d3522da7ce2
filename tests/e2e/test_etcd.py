"""Several managers on a three-member etcd."""

import json
import os
import signal
import urllib.request
from pathlib import Path

import pytest

from backup_contract import await_backup
from clusters import DROVER, Cluster, spare_port
from etcds import Etcd
from images import MIB, assert_same, noise
from processes import BIN, HOST, refused, run, wait_until

CONTENT = noise(8 * MIB)


class Managers(Cluster):
    """REST calls go to the manager at `port`, and commands to whichever answers."""

    def __init__(self, processes, etcd):
        super().__init__(processes)
        self.etcd, self.managers = etcd, {}
        self.ports = [spare_port() for _ in range(3)]
        self.port, self.url = self.ports[0], ",".join(f"http://{HOST}:{port}" for port in self.ports)

    def start_manager(self, *ports):
        for port in ports or self.ports:
            self.manager = self.managers[port] = self.processes.start(
                DROVER, "manager", "--listen", f"{HOST}:{port}", "--store", self.etcd.url, port=port)

    def leader(self):
        return int(wait_until(self.etcd.leader).rpartition(":")[2])

    def look_away_from_leader(self):
        leader = self.leader()
        self.port = next(port for port in self.ports if port != leader and self.managers[port].poll() is None)
        return leader


@pytest.fixture
def managers(processes):
    started = Managers(processes, Etcd(processes)).start_separately()
    yield started
    started.end()


def test_etcd_keeps_the_stores_contract_over_tls(processes):
    run(DROVER, "certs", "certs")
    run(DROVER, "certs", "foreign")
    etcd = Etcd(processes, tls=Path("certs/node").absolute(), fsync=True)
    for flags in (), ("--store-tls-dir", "foreign/node"):
        refused("etcd at", DROVER, "manager", "--listen", f"{HOST}:{spare_port()}", "--store", etcd.url, *flags)
    variables = dict(DROVER_TEST_ETCD=etcd.url, DROVER_TEST_ETCD_TLS=str(etcd.tls),
                     DROVER_TEST_ETCD_FIRST_PID=str(etcd.members[0].pid))
    done = run(BIN.parent / "tests/manager-tests", "--gtest_filter=Etcd/*",
               env=os.environ | etcd.variables() | variables)
    assert "[       OK ] Etcd/SharedStore" in done.stdout


def test_any_manager_serves_and_shows_what_another_has_written(managers):
    for number in range(12):
        managers.port = managers.ports[number % 3]
        if number > 0:
            assert managers.volume(f"v{number - 1}")
        assert managers.rest("POST", "/v1/volumes", {"name": f"v{number}", "size": MIB})[0] == 201
    managers.await_rest("v11")
    assert sum("this manager leads" in each.output() for each in managers.managers.values()) == 1


def test_progress_reaches_every_manager_without_a_commit(managers, pause):
    def revision():
        return json.loads(managers.etcd.ctl("get", "nothing", "--write-out=json"))["header"]["revision"]

    managers.make("db", CONTENT)
    managers.look_away_from_leader()
    pause.at(1)
    managers.cli("volume", "create", "copy", "--from", "vol://db")
    done = managers.await_copying("copy")["cloneStatus"]["progress"]
    before = revision()
    pause.at(6 * MIB)
    managers.await_volume("copy", lambda it: it["cloneStatus"]["progress"] > done)
    assert revision() == before


def test_a_store_that_takes_no_commit_shows_in_readiness_and_metrics(processes):
    etcd = Etcd(processes, ((HOST, ()),), flags=("--quota-backend-bytes=262144",))
    managers = Managers(processes, etcd)
    managers.start_manager(managers.port)
    wait_until(lambda: managers.rest("GET", "/readyz")[0] == 200)
    managers.leader()
    wait_until(lambda: etcd.ctl("put", "filler", "x" * 100_000) is None, "etcd to be full")
    status, problem = managers.rest("PATCH", "/v1/settings", {"defaultReplicas": 1})
    assert status >= 500 and "space" in problem["error"]
    assert managers.rest("GET", "/readyz")[0] == 503 and managers.rest("GET", "/healthz")[0] == 200
    with urllib.request.urlopen(f"http://{HOST}:{managers.port}/metrics") as reply:
        metrics = reply.read().decode()
    assert "drover_store_writable 0\n" in metrics and "drover_store_commit_failures_total 0\n" not in metrics

    etcd.members[0].crash()
    etcd.flags = ("--unsafe-no-fsync",)
    etcd.start(0)
    wait_until(lambda: etcd.ctl("alarm", "disarm") is not None)
    wait_until(lambda: managers.rest("GET", "/readyz")[0] == 200)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM])
def test_a_new_leader_carries_every_kind_of_work_on(managers, pause, how):
    managers.cli("backup", "target", f"file://{managers.folder}/backups")
    managers.make("db", CONTENT, "--replicas", 2)
    managers.cli("snapshot", "create", "db", "s")
    leader = managers.look_away_from_leader()
    pause.at(1)
    managers.cli("volume", "create", "lazy", "--from", "snap://db/s", "--mode", "lazy")
    managers.cli("volume", "create", "copy", "--from", "snap://db/s")
    pause.at(1, "backup")
    managers.cli("backup", "create", "db", "b")
    managers.await_copying("copy")
    managers.managers[leader].send_signal(how)
    assert managers.rest("PATCH", "/v1/volumes/db", {"numberOfReplicas": 3})[0] == 200
    wait_until(lambda: managers.leader() != leader)
    pause.release()
    await_backup(managers, "db", "b", lambda it: it["state"] == "completed")
    managers.await_volume("lazy", lambda it: it["cloneStatus"]["stage"] == "cloned")
    managers.await_modes("db", "RW", "RW", "RW")
    assert managers.await_rest("copy")["cloneStatus"]["attemptCount"] == 1 and managers.leader() != leader
    if how == signal.SIGSTOP:
        managers.managers[leader].send_signal(signal.SIGCONT)
        wait_until(lambda: "no longer leads" in managers.managers[leader].output())
    for name in "db", "lazy", "copy":
        assert_same(managers.content(name), CONTENT)
        managers.cli("volume", "delete", name)
    managers.await_empty()


def test_volumes_serve_without_a_quorum_and_the_managers_come_back_with_it(managers):
    managers.make("db", CONTENT)
    uri = managers.attach("db")
    managers.etcd.members[0].crash()
    managers.cli("volume", "create", "second", "--size", MIB, "--wait")
    managers.etcd.members[1].crash()
    assert managers.rest("GET", "/v1/volumes")[0] == 503 and managers.rest("GET", "/healthz")[0] == 200
    run("qemu-io", "-f", "raw", "-c", "write -P 7 0 4k", "-c", "flush", uri)
    managers.etcd.start(0)
    wait_until(lambda: managers.volume("db"))
    managers.cli("volume", "clone", "db", "copy", "--wait")
    assert_same(managers.content("copy"), bytes([7]) * 4096 + CONTENT[4096:])


def test_the_first_releases_store_is_migrated_once_its_managers_have_stopped(release_1, processes):
    etcd = Etcd(processes, places=((HOST, ()),))
    cluster = Managers(processes, etcd)
    cluster.daemon = release_1 / "drover"
    old = cluster.daemon, "manager", "--listen", f"{HOST}:{cluster.port}", "--store", etcd.url
    cluster.manager = leader = processes.start(*old, port=cluster.port)
    try:
        cluster.add_node()
        cluster.make("db", CONTENT, "--replicas", 1)
        # More child records than one transaction takes.
        names = [f"s{number}" for number in range(130, 0, -1)]
        for name in names:
            assert cluster.rest("POST", "/v1/volumes/db/snapshots", {"name": name})[0] == 201
        before = cluster.await_volume("db", lambda it: all(each["state"] == "ready" for each in it["snapshots"]))

        cluster.port = cluster.ports[1]
        cluster.manager = processes.start(DROVER, "manager", "--listen", f"{HOST}:{cluster.port}", "--store", etcd.url)
        wait_until(lambda: "until the managers of the first release have stopped" in cluster.manager.output())
        assert etcd.ctl("get", "--print-value-only", "/drover/format") == "1"
        leader.stop()
        wait_until(lambda: "this manager leads" in cluster.manager.output())
        after = cluster.volume("db")
        assert [each["name"] for each in after["snapshots"]] == names
        assert (after["id"], after["endpoint"]) == (before["id"], before["endpoint"])
        assert_same(cluster.content("db"), CONTENT)
        refused("needs a newer Drover", *old)

        cluster.cli("volume", "delete", "db", "--wait")
        wait_until(lambda: etcd.ctl("get", "--prefix", "--keys-only", "/drover/children/") == "")
    finally:
        cluster.end()


def test_a_manager_holds_the_cluster_version_back_and_steps_aside_once_it_is_passed(processes):
    etcd = Etcd(processes, places=((HOST, ()),))
    cluster = Managers(processes, etcd)
    cluster.start_manager(cluster.port)
    cluster.cli("setting", "set", "default-replicas", 1)
    cluster.leader()
    # What a manager of a later release does.
    etcd.ctl("put", "/drover/proposed-format", "99")
    wait_until(lambda: etcd.ctl("get", "/drover/proposed-format") == "")
    wait_until(lambda: "until this manager is upgraded too" in cluster.manager.output())
    etcd.ctl("put", "/drover/format", "99")
    wait_until(lambda: etcd.leader() == "")
    assert cluster.rest("GET", "/readyz")[0] == 503
    assert "needs a newer Drover" in cluster.rest("POST", "/v1/volumes", {"name": "db", "size": MIB})[1]["error"]


def test_a_sqlite_store_moves_into_etcd_under_running_volumes(nodes, processes):
    etcd = Etcd(processes)
    nodes.make("db", CONTENT)
    before = nodes.volume("db")["engine"]["pid"]
    old = f"sqlite:{nodes.folder}/manager.db"
    move = DROVER, "store", "move", "--from", old, "--to", etcd.url
    refused("another process has it open", *move)
    nodes.manager.stop()
    assert "moved 6 records" in run(*move).stdout
    refused("is not empty", *move)
    refused("have been moved", DROVER, "manager", "--listen", f"{HOST}:{nodes.port}", "--store", old)
    nodes.manager = processes.start(DROVER, "manager", "--listen", f"{HOST}:{nodes.port}", "--store", etcd.url,
                                    port=nodes.port)
    nodes.cli("volume", "clone", "db", "copy", "--wait")
    assert_same(nodes.content("copy"), CONTENT)
    assert nodes.volume("db")["engine"]["pid"] == before
    refused("a manager is running", DROVER, "store", "move", "--from", etcd.url, "--to", "sqlite:back.db")
