"""A manager whose records are older than the replicas."""

import codecs
import json
import signal
import stat
from pathlib import Path

import pytest

from clusters import DROVER, Cluster, connected, engine_processes, kill
from etcds import Etcd
from images import MIB, assert_same, noise, sha256
from processes import HOST, refused, run, wait_until
from records import CopiedFiles, SavedByCommand, dumped, events, remove_store

OLD, NEW, OTHER = (noise(MIB, seed) for seed in range(3))
both_ways = pytest.mark.parametrize("save", [SavedByCommand, CopiedFiles])


def write_alone(nodes, survivors, content):
    """Loses the other nodes one by one, and leaves the volume detached."""
    nodes.attach("db", "--node", survivors[0])
    for lost, name in enumerate(sorted(set(nodes.agents) - set(survivors)), 1):
        nodes.power_off(name)
        nodes.write("db", 0, content)
        nodes.await_modes("db", *["RW"] * (3 - lost), *["ERR"] * lost)
    nodes.cli("volume", "detach", "db")


def back_up_and_detach(nodes):
    nodes.cli("backup", "target", f"file://{Path('backups').absolute()}")
    nodes.cli("backup", "create", "db", "one", "--wait")
    nodes.cli("volume", "detach", "db")
    nodes.await_rest("db")


def begin_recovery(nodes, pause):
    back_up_and_detach(nodes)
    pause.at(0, "copy")
    nodes.cli("backup", "recover", "db", "one")
    pause.await_held()


def assert_all_hold(nodes, name, content, count=3):
    assert [sha256(each) for each in nodes.replica_contents(name)] == [sha256(content)] * count


def assert_no_orphans(nodes):
    wait_until(lambda: not any(node["orphans"] for node in nodes.json("node", "ls")), "every replica to have a record")


@both_ways
def test_a_replica_that_was_the_only_current_one_does_not_win_over_newer_ones(nodes, save):
    nodes.cli("volume", "create", "db", "--size", MIB, "--wait")
    write_alone(nodes, ["node-1"], OLD)
    saved = save(nodes)
    for name in "node-2", "node-3":
        nodes.start_agent(name)
    nodes.await_rest("db")
    write_alone(nodes, ["node-2", "node-3"], NEW)
    saved.restore()
    nodes.start_agent("node-1")
    assert_same(nodes.content("db"), NEW)
    assert_all_hold(nodes, "db", NEW)
    assert "older than its replicas" in events(nodes, "db")


@both_ways
def test_a_volume_is_found_as_it_has_become_and_its_guest_goes_on(nodes, save):
    nodes.make("db", OLD, "--replicas", 2)
    nodes.cli("snapshot", "create", "db", "gone")
    nodes.cli("volume", "detach", "db")
    first = nodes.await_rest("db")
    saved = save(nodes)
    for _ in range(12):
        nodes.attach("db")
        nodes.cli("volume", "detach", "db")
    nodes.cli("snapshot", "delete", "db", "gone", "--wait")
    nodes.cli("snapshot", "create", "db", "later")
    nodes.cli("volume", "expand", "db", "--size", 2 * MIB, "--wait")
    nodes.cli("node", "drain", first["replicas"][0]["node"], "--wait")
    with connected(nodes.attach("db")) as guest:
        before = nodes.volume("db")
        guest.pwrite(NEW, MIB)
        saved.restore()
        after = nodes.await_volume("db", lambda it: (it["state"], it["robustness"], len(it["replicas"]))
                                   == ("attached", "healthy", 2) and not it["bookkeeping"]["outdated"])
        guest.pwrite(OTHER, 0)
        guest.flush()
    assert (after["engine"]["pid"], after["size"]) == (before["engine"]["pid"], str(2 * MIB))
    assert {each["name"] for each in after["replicas"]} == {each["name"] for each in before["replicas"]}
    assert nodes.snapshots("db") == ["later"]
    assert_all_hold(nodes, "db", OTHER + NEW, 2)
    assert_no_orphans(nodes)


@both_ways
def test_a_clone_that_has_since_completed_keeps_its_writes(nodes, pause, save):
    nodes.make("src", OLD + OLD)
    pause.at(0)
    nodes.cli("volume", "clone", "src", "copy")
    pause.await_held()
    saved = save(nodes)
    assert nodes.volume("copy")["cloneStatus"]["state"] == "initiated"
    pause.release()
    nodes.await_clone("copy", "completed")
    nodes.write("copy", 0, NEW)
    assert_all_hold(nodes, "copy", NEW + OLD)
    wait_until(lambda: nodes.snapshots("src") == [])
    saved.restore()
    nodes.await_clone("copy", "completed")
    assert_all_hold(nodes, "copy", NEW + OLD)
    assert_no_orphans(nodes)


@both_ways
@pytest.mark.parametrize("attached", [False, True])
def test_a_saved_revert_does_not_run_again(nodes, save, attached):
    nodes.make("db", OLD, "--replicas", 1)
    nodes.cli("snapshot", "create", "db", "snap")
    volume = nodes.volume("db")
    if not attached:
        nodes.cli("volume", "detach", "db")
    # So that the revert is still to be done when the records are saved.
    holder = volume["engine"]["pid"] if attached else nodes.agents[volume["replicas"][0]["node"]].pid
    kill(holder, how=signal.SIGSTOP)
    assert nodes.rest("POST", "/v1/volumes/db/revert", {"snapshot": "snap"})[1]["revert"]["state"] == "pending"
    saved = save(nodes)
    kill(holder, how=signal.SIGCONT)
    nodes.await_volume("db", lambda it: it["revert"]["state"] in ("completed", "failed"))
    nodes.write("db", 0, NEW)
    # It leaves the head empty, as a backup does.
    nodes.cli("snapshot", "create", "db", "brief")
    nodes.cli("snapshot", "delete", "db", "brief", "--wait")
    saved.restore()
    revert = nodes.await_volume("db", lambda it: it["revert"]["state"] in ("completed", "failed"))["revert"]
    assert revert["state"] == "failed" and "interrupted" in revert["error"]
    assert_same(nodes.content("db"), NEW)


@both_ways
@pytest.mark.parametrize("outcome", ["cancelled", "completed"])
def test_a_saved_recovery_does_not_run_again(nodes, pause, save, outcome):
    nodes.make("db", OLD + OLD)
    begin_recovery(nodes, pause)
    saved = save(nodes)
    assert nodes.volume("db")["recovery"]["state"] == "pending"
    if outcome == "cancelled":
        nodes.cli("backup", "cancel", "db", "one")
    pause.release()
    wait_until(lambda: len(nodes.json("volume", "ls", "--all")) == 1)
    nodes.write("db", 0, NEW)
    assert_all_hold(nodes, "db", NEW + OLD)
    saved.restore()
    nodes.await_volume("db", lambda it: it["recovery"]["state"] != "pending")
    assert_all_hold(nodes, "db", NEW + OLD)
    assert_no_orphans(nodes)


@pytest.mark.parametrize("since", ["moved", "down", "unwritten"])
def test_a_recovery_that_has_since_completed_is_kept_wherever_its_replicas_are(nodes, pause, since):
    nodes.make("db", OLD + OLD, "--replicas", 1 if since == "unwritten" else 3)
    begin_recovery(nodes, pause)
    saved = SavedByCommand(nodes)
    pause.release()
    wait_until(lambda: len(nodes.json("volume", "ls", "--all")) == 1)
    first = nodes.await_rest("db")["replicas"][0]["node"]
    if since != "unwritten":
        nodes.write("db", 0, NEW)
        nodes.cli("volume", "detach", "db")
    if since == "moved":
        nodes.add_node()
        nodes.cli("node", "drain", first, "--wait")
    if since == "down":
        nodes.power_off(first)
    saved.restore()
    assert nodes.await_volume("db", lambda it: it["recovery"]["state"] != "pending")["recovery"]["state"] == "completed"
    assert_same(nodes.content("db"), (OLD if since == "unwritten" else NEW) + OLD)


def test_a_volume_that_a_later_recovery_has_replaced_is_not_served_in_its_place(nodes):
    nodes.make("db", OLD, "--replicas", 1)
    nodes.cli("snapshot", "create", "db", "kept")
    back_up_and_detach(nodes)
    saved = SavedByCommand(nodes)
    nodes.cli("backup", "recover", "db", "one", "--wait")
    nodes.write("db", 0, NEW)
    wait_until(lambda: any(each["revert"]["state"] == "completed" for each in nodes.json("volume", "ls", "--all")
                           if "revert" in each), "the old volume's head to be dropped")
    saved.restore()
    assert "may have replaced this one" in nodes.await_rest("db", "faulted")["reason"]
    nodes.cli("volume", "delete", "db", "--wait")
    nodes.cli("volume", "adopt", "db")
    assert_same(nodes.content("db"), NEW)


@both_ways
def test_a_deleted_volume_that_stays_for_a_snapshot_is_not_served_with_its_content(nodes, save):
    nodes.make("db", OLD)
    nodes.cli("snapshot", "create", "db", "kept", "--keep")
    nodes.write("db", 0, NEW)
    saved = save(nodes)
    nodes.cli("volume", "delete", "db")
    wait_until(lambda: nodes.json("volume", "ls", "--all")[0].get("revert", {}).get("state") == "completed")
    saved.restore()
    faulted = nodes.await_volume("db", lambda it: "it was deleted" in it["reason"])
    assert (faulted["robustness"], faulted["endpoint"]) == ("faulted", "")
    nodes.cli("volume", "salvage", "db")
    assert_same(nodes.content("db"), OLD)


@both_ways
def test_deleting_a_volume_again_keeps_a_snapshot_that_was_kept_after_the_save(nodes, save):
    nodes.make("db", OLD)
    saved = save(nodes)
    nodes.cli("snapshot", "create", "db", "later", "--keep", "--label", "kind=last")
    nodes.write("db", 0, NEW)
    nodes.cli("volume", "delete", "db")
    wait_until(lambda: nodes.json("volume", "ls", "--all")[0].get("revert", {}).get("state") == "completed")
    saved.restore()
    nodes.await_volume("db", lambda it: "it was deleted" in it["reason"])
    nodes.cli("volume", "delete", "db", "--wait")
    [kept] = nodes.json("snapshot", "ls", "db")
    assert (kept["name"], kept["keep"], kept["labels"]) == ("later", True, {"kind": "last"})
    wait_until(lambda: int(nodes.json("snapshot", "ls", "db")[0]["exclusiveBytes"]) >= 3 * len(OLD))
    nodes.cli("volume", "create", "copy", "--from", "snap://db/later", "--wait")
    assert_same(nodes.content("copy"), OLD)
    assert [(each["keep"], each["labels"]) for each in nodes.json("snapshot", "ls", "copy")] == [
        (False, {"kind": "last"})]


def test_an_import_that_has_since_finished_is_kept(cluster):
    assert cluster.rest("POST", "/v1/volumes", {"name": "db", "size": MIB, "importTicket": "mine"})[0] == 201
    endpoint = cluster.await_volume("db", lambda it: it["endpoint"])["endpoint"]
    cluster.cli("store", "save", "records.json")
    with connected(endpoint) as importer:
        importer.pwrite(NEW, 0)
        importer.flush()
    assert cluster.rest("POST", "/v1/volumes/db/finish-import", {"ticket": "mine"})[0] == 200
    cluster.await_rest("db")
    cluster.manager.stop()
    remove_store(cluster)
    run(DROVER, "store", "restore", "records.json", "--store", f"sqlite:{cluster.folder}/manager.db")
    cluster.start_all_in_one()
    cluster.await_volume("db", lambda it: it["warnings"])
    cluster.refuses("may or may not have finished", "volume", "attach", "db")
    cluster.cli("volume", "adopt", "db")
    assert_same(cluster.content("db"), NEW)
    assert cluster.volume("db")["warnings"] == []


def diverge(nodes, save):
    """Restores records that trust node-1, which is stale, while the newer replicas are down."""
    nodes.make("db", OLD)
    nodes.cli("volume", "detach", "db")
    nodes.await_rest("db")
    saved = save(nodes)
    nodes.power_off("node-1")
    nodes.write("db", 0, NEW)
    nodes.cli("volume", "detach", "db")
    nodes.power_off("node-2", "node-3")
    saved.restore()
    nodes.start_agent("node-1")


def test_restored_records_wait_for_a_majority(nodes):
    diverge(nodes, SavedByCommand)
    assert nodes.rest("POST", "/v1/volumes/db/attach")[0] == 200
    volume = nodes.await_volume("db", lambda it: it["robustness"] == "faulted" and "salvage" in it["reason"])
    assert volume["endpoint"] == ""
    for name in "node-2", "node-3":
        nodes.start_agent(name)
    assert_same(nodes.content("db"), NEW)
    assert_all_hold(nodes, "db", NEW)


def test_two_histories_are_both_kept(nodes):
    diverge(nodes, CopiedFiles)
    for _ in range(3):
        nodes.write("db", 0, OTHER)
        nodes.cli("volume", "detach", "db")
    aside = {each["node"]: each for each in nodes.volume("db")["replicas"] if each["node"] != "node-1"}
    for name in aside:
        nodes.start_agent(name)
    volume = nodes.await_volume("db", lambda it: len(it["warnings"]) == 2)
    assert volume["robustness"] == "faulted" and "split brain" in events(nodes, "db")
    assert "drover volume salvage db" in nodes.cli("volume", "get", "db")

    nodes.cli("volume", "salvage", "db")
    assert_all_hold(nodes, "db", OTHER)
    assert all(dumped(each["directory"]) == NEW for each in aside.values())
    nodes.cli("volume", "adopt", "other", "--node", "node-2", "--directory", aside["node-2"]["name"], "--wait")
    assert_all_hold(nodes, "other", NEW)
    nodes.await_volume("db", lambda it: len(it["warnings"]) == 1)
    for name in "db", "other":
        nodes.cli("volume", "delete", name, "--wait")
    assert nodes.files() == {aside["node-3"]["name"]}


def test_an_image_stays_beneath_a_replica_that_the_records_lack(nodes):
    Path("base.img").write_bytes(OLD)
    nodes.cli("image", "create", "base", "base.img")
    saved = SavedByCommand(nodes)
    nodes.cli("volume", "create", "db", "--backing-image", "base", "--wait")
    nodes.write("db", 0, b"own")
    nodes.cli("volume", "detach", "db")
    saved.restore()
    nodes.cli("image", "delete", "base")
    wait_until(lambda: "lies on it" in nodes.cli("image", "ls"))
    wait_until(lambda: any(node["orphans"] for node in nodes.json("node", "ls")))
    nodes.cli("volume", "adopt", "db")
    assert_same(nodes.content("db"), b"own" + OLD[3:])


def test_saved_records_are_private_checked_and_replace_nothing_else(cluster):
    cluster.make("db", OLD, "--label", "owner=Zoë")
    cluster.cli("setting", "set", "clones-per-node", 2)
    assert cluster.json("store", "save", "records.json")["records"] >= 5
    cluster.cli("store", "save", "records.json")
    assert stat.S_IMODE(Path("records.json").stat().st_mode) == 0o600
    cluster.refuses("it is left as it is", "store", "save", cluster.folder / "manager.db")
    cluster.refuses("No such file", "store", "save", "absent/records.json")

    store = "--store", f"sqlite:{cluster.folder}/manager.db"
    refused("another process has it open", DROVER, "store", "restore", "records.json", *store)
    cluster.manager.stop()
    refused("the store is not empty", DROVER, "store", "restore", "records.json", *store)
    remove_store(cluster)
    text = Path("records.json").read_text()
    for why, content in ("cut short", text[:len(text) // 2]), ("cut short", ""), ("cut short", "[]"), (
            "checksum", text.replace("1048576", "1048577")):
        Path("bad.json").write_text(content)
        refused(why, DROVER, "store", "restore", "bad.json", *store)
    assert not list(cluster.folder.glob("manager.db*"))

    as_windows_saves = json.dumps(json.loads(text), indent=4).replace("\n", "\r\n").encode("utf-16-le")
    Path("edited.json").write_bytes(codecs.BOM_UTF16_LE + as_windows_saves)
    run(DROVER, "store", "restore", "edited.json", *store)
    cluster.start_all_in_one()
    assert (cluster.volume("db")["labels"], cluster.json("setting", "ls")["clonesPerNode"]) == ({"owner": "Zoë"}, 2)
    assert_same(cluster.content("db"), OLD)
    assert len(engine_processes(cluster.folder)) == 3


def test_records_are_saved_from_etcd_and_restored_into_it(nodes, processes):
    etcd = Etcd(processes, places=((HOST, ()),))
    nodes.make("db", OLD)
    controller = nodes.volume("db")["engine"]["pid"]
    for store in f"{etcd.url}/first", f"{etcd.url}/second":
        nodes.cli("store", "save", "records.json")
        assert "leader" not in json.loads(Path("records.json").read_text())["records"]
        nodes.manager.stop()
        run(DROVER, "store", "restore", "records.json", "--store", store)
        nodes.manager = processes.start(DROVER, "manager", "--listen", f"{HOST}:{nodes.port}", "--store", store,
                                        port=nodes.port)
        nodes.await_volume("db", lambda it: not it["bookkeeping"]["restored"] and not it["bookkeeping"]["outdated"])
        refused("a manager is running", DROVER, "store", "restore", "records.json", "--store", store)
    assert nodes.volume("db")["engine"]["pid"] == controller
    assert_same(nodes.content("db"), OLD)


def test_a_read_only_user_may_not_save_the_records(processes, monkeypatch):
    Path("tokens").write_text(f"admin {'a' * 16}\nread-only {'r' * 16}\n")
    cluster = Cluster(processes).start_all_in_one("--tokens", "tokens")
    monkeypatch.setenv("DROVER_TOKEN", "r" * 16)
    cluster.refuses("read-only may not copy the records", "store", "save", "records.json")
    assert not Path("records.json").exists()
    monkeypatch.setenv("DROVER_TOKEN", "a" * 16)
    cluster.cli("store", "save", "records.json")
    cluster.end()


@pytest.mark.parametrize("mode", ["full-copy", "linked", "lazy"])
def test_a_snapshot_is_refused_under_a_name_that_a_clone_has_inherited(cluster, mode):
    cluster.make("db", OLD, "--replicas", 1)
    cluster.cli("snapshot", "create", "db", "daily")
    cluster.cli("volume", "create", "copy", "--from", "snap://db/daily", "--mode", mode, "--wait")
    cluster.write("copy", 0, NEW)
    cluster.refuses("inherited from snap://db/daily", "snapshot", "create", "copy", "daily")
    cluster.cli("snapshot", "create", "copy", "own")
    assert "already exists" in cluster.cli("snapshot", "create", "copy", "own")
    cluster.cli("snapshot", "delete", "copy", "daily", "--wait")
    if mode == "full-copy":
        assert "created" in cluster.cli("snapshot", "create", "copy", "daily")
        assert "already exists" in cluster.cli("snapshot", "create", "copy", "daily")
        cluster.cli("snapshot", "revert", "copy", "daily")
    assert_same(cluster.content("copy"), NEW)
