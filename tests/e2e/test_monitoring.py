"""Metrics, alerts, events, data maps and logs."""

import json
import re
import shutil
from pathlib import Path

import nbd
import pytest

from clusters import Cluster, connected, kill
from images import KIB, MIB, noise
from monitors import metric, scrape, story
from processes import ENGINE, ROOT, run, wait_until

needs_promtool = pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not on the PATH")


def moved(cluster, kind):
    return [metric(cluster, f"transfer_{what}_bytes_total", kind=kind) for what in ("read", "sent", "skipped")]


def assert_in_order(text, *phrases):
    assert re.search(".*".join(map(re.escape, phrases)), text, re.DOTALL), text


def test_each_kind_of_transfer_is_counted_once(cluster):
    cluster.make("db", noise(4 * MIB) + bytes(MIB), "--replicas", 2)
    cluster.cli("volume", "clone", "db", "copy", "--wait")
    cluster.await_rest("copy")
    read, sent, skipped = moved(cluster, "clone")
    assert (read, skipped) == (4 * MIB, MIB) and read < sent < read + 8 * KIB
    assert moved(cluster, "rebuild")[0] == 4 * MIB

    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")
    cluster.cli("backup", "create", "copy", "first", "--wait")
    cluster.await_rest("copy")
    read, sent, skipped = moved(cluster, "backup")
    assert (read, skipped) == (4 * MIB, 0)
    assert sent == int(cluster.json("backup", "get", "copy", "first")["uploadedBytes"])
    cluster.cli("backup", "create", "copy", "second", "--wait")
    cluster.await_rest("copy")
    assert moved(cluster, "backup") == [read, sent, 4 * MIB]
    cluster.cli("volume", "create", "restored", "--from", "bk://copy/first", "--replicas", 1, "--wait")
    assert moved(cluster, "restore") == [read, sent, 0]

    cluster.cli("volume", "clone", "copy", "lazy", "--mode", "lazy", "--manual-flatten", "--replicas", 1)
    with connected(cluster.attach("lazy")) as client:
        assert client.pread(4 * KIB, 0) == client.pread(4 * KIB, 0) == noise(4 * MIB)[:4 * KIB]
    cluster.cli("volume", "flatten", "lazy", "--wait")
    assert [metric(cluster, f"volume_base_{what}_total", volume="lazy") for what in ("reads", "read_bytes")] == [1, MIB]
    assert moved(cluster, "flatten")[0] == 3 * MIB
    for kind, count in {"clone": 2, "rebuild": 1, "backup": 2, "restore": 1, "flatten": 1}.items():
        wait_until(lambda: metric(cluster, "transfer_duration_seconds_count", kind=kind) == count, kind)
    assert metric(cluster, "transfer_failures_total") == metric(cluster, "transfers") == 0


def test_io_counters_only_rise_and_a_new_manager_does_not_count_the_past_again(nodes):
    def written():
        return metric(nodes, "volume_io_bytes_total", volume="db", operation="write")

    nodes.make("db", noise(2 * MIB))
    nodes.cli("volume", "detach", "db")
    assert written() == 2 * MIB
    nodes.write("db", 0, noise(MIB))
    nodes.cli("snapshot", "create", "db", "snap")
    assert written() == 3 * MIB and metric(nodes, "volume_chain_depth", volume="db") == 1
    nodes.manager.stop()
    nodes.start_manager()
    wait_until(lambda: "volume_io_bytes_total" in scrape(nodes))
    nodes.write("db", 0, noise(4 * KIB))
    nodes.cli("volume", "detach", "db")
    assert written() == 4 * KIB

    nodes.cli("volume", "create", "view", "--from", "snap://db/snap", "--mode", "shallow")
    with connected(nodes.attach("view")) as client:
        client.pread(8 * KIB, 0)
        client.set_strict_mode(0)
        with pytest.raises(nbd.Error):
            client.pwrite(b"x", 0)
    nodes.cli("volume", "detach", "view")
    assert metric(nodes, "volume_base_read_bytes_total", volume="view") == 8 * KIB
    assert metric(nodes, "volume_io_errors_total", volume="view", operation="write") == 1


def test_a_failed_clone_and_a_queue_show(cluster, pause):
    for node in "node-2", "node-3":
        cluster.cli("node", "drain", node)
    cluster.make("db", noise(8 * MIB), "--replicas", 1)
    cluster.cli("setting", "set", "clones-per-node", 1)
    pause.at(1)
    cluster.cli("volume", "clone", "db", "slow", "--clone-retries", 0)
    slow = cluster.await_copying("slow")
    cluster.cli("volume", "clone", "db", "next")
    wait_until(lambda: metric(cluster, "transfers", kind="clone", state="queued") == 1)
    jobs = {job["volume"]: job for job in cluster.rest("GET", "/v1/jobs")[1]["items"]}
    assert (jobs["slow"]["state"], jobs["slow"]["bytesTotal"]) == ("running", str(8 * MIB))
    assert "node-1 takes 1 clone at a time" in jobs["next"]["reason"]
    cluster.stop_instance(slow["replicas"][0])  # A kill would end the source too, which shares its process.
    pause.release()
    cluster.await_clone("next", "completed")
    assert metric(cluster, "transfer_failures_total", kind="clone") == 1
    assert metric(cluster, "volume_clone_failed") == metric(cluster, "volume_clone_failed", volume="slow") == 1
    assert "clone: warning: attempt 1 has failed, and none follows: " in story(cluster, "slow")
    assert_in_order(story(cluster, "next"), "queued: node-1", "attempt 1 has begun", "completed: 8 MiB of data")


@needs_promtool
def test_promtool_accepts_the_metrics_and_the_manual_lists_them(cluster):
    cluster.make("db", noise(MIB))
    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")
    cluster.cli("backup", "create", "db", "first", "--wait")
    cluster.cli("volume", "clone", "db", "lazy", "--mode", "lazy", "--manual-flatten")
    cluster.cli("volume", "scrub", "db")
    text = scrape(cluster)
    run("promtool", "check", "metrics", input=text)
    names = set(re.findall(r"^# TYPE drover_(\w+)", text, re.MULTILINE))
    assert set(re.findall(r"drover_(\w+)", (ROOT / "deploy/alerts.yaml").read_text())) <= names
    table = (ROOT / "docs/monitoring.md").read_text().partition("## Metrics")[2].partition("\n## ")[0]
    assert set(re.findall(r"`(\w+)`", "".join(re.findall(r"^\| ([^|]+)", table, re.MULTILINE)))) == names


@needs_promtool
def test_the_alerts_fire_when_they_should():
    run("promtool", "check", "rules", ROOT / "deploy/alerts.yaml")
    run("promtool", "test", "rules", ROOT / "tests/alerts.yaml")


def test_events_tell_a_volumes_story_and_outlast_the_manager(cluster):
    cluster.make("db", noise(MIB))
    cluster.cli("snapshot", "create", "db", "monday")
    cluster.cli("volume", "clone", "db", "copy", "--mode", "linked")
    cluster.cli("volume", "expand", "db", "--size", "2M", "--wait")
    assert "warning" not in story(cluster, "db") + story(cluster, "copy")
    db = cluster.volume("db")
    victim = next(each for each in db["replicas"] if each["node"] != db["engine"]["node"])
    kill(victim["pid"])
    cluster.write("db", 0, b"new")
    wait_until(lambda: story(cluster, "db").count("volume: healthy") == 2)
    cluster.cli("backup", "target", f"file://{cluster.folder}/backups")
    cluster.cli("backup", "create", "db", "first", "--wait")
    cluster.cli("volume", "detach", "db")
    cluster.cli("backup", "recover", "db", "first", "--wait")
    cluster.manager.stop()
    cluster.start_all_in_one()
    assert_in_order(story(cluster, "db"), "volume: created: 1 MiB", "replica: placed on ", "attach: served from ",
                    "took the snapshot monday", "cloned to copy (linked)", "expanded to 2 MiB",
                    f"warning: the replica on {victim['node']} has failed", f"the replica on {victim['node']} is whole",
                    "the backup first is completed", "no longer served", "recovered from bk://db/first")
    assert re.search(r"^\d{4}-\S+Z +snapshot +took the snapshot monday$", cluster.cli("volume", "events", "db"), re.M)
    cluster.cli("volume", "delete", "copy", "--wait")
    wait_until(lambda: "volume: deleted" in story(cluster, "copy"))
    assert_in_order(story(cluster, "copy"), "created from vol://db", "being deleted", "volume: deleted")
    cluster.refuses('volume "never" not found', "volume", "events", "never")


def test_a_story_keeps_its_latest_events_and_its_warnings(cluster):
    cluster.cli("volume", "create", "view", "--size", "1M", "--replicas", 1, "--wait")
    cluster.attach("view")
    cluster.stop_instance(cluster.volume("view")["engine"])
    wait_until(lambda: "its controller has failed" in story(cluster, "view"))
    for turn in range(110):
        assert cluster.rest("PATCH", "/v1/volumes/view", {"numberOfReplicas": 2 - turn % 2})[0] == 200
    told = story(cluster, "view")
    assert told.count("\n") == 100 and "created" not in told
    assert "warning: its controller has failed" in told


def test_the_map_shows_data_and_holes_attached_or_not(cluster):
    def data(volume, query=""):
        reply = cluster.rest("GET", f"/v1/volumes/{volume}/map{query}")[1]
        return {cell * int(reply["cellBytes"]): int(size) for cell, size in enumerate(reply["dataBytes"]) if int(size)}

    cluster.cli("volume", "create", "db", "--size", 1024 * MIB - 512)
    cluster.write("db", 3 * MIB - 4 * KIB, noise(MIB + 8 * KIB))
    cluster.cli("snapshot", "create", "db", "snap")
    cluster.write("db", 1024 * MIB - 1024, b"x")
    with connected(cluster.attach("db")) as client:
        client.trim(MIB, 3 * MIB)
        client.flush()
    then = {2 * MIB: 4 * KIB, 3 * MIB: MIB, 4 * MIB: 4 * KIB}
    now = {2 * MIB: 4 * KIB, 4 * MIB: 4 * KIB, 1023 * MIB: 3584}
    cluster.cli("volume", "create", "view", "--from", "snap://db/snap", "--mode", "shallow")
    assert data("db") == now
    cluster.cli("volume", "detach", "db")
    assert (data("db"), data("db", "?snapshot=snap"), data("view")) == (now, then, then)
    assert cluster.rest("GET", "/v1/volumes/db/map?snapshot=../x")[0] == 404


def test_every_log_line_is_json_with_its_volume_and_job(processes):
    cluster = Cluster(processes).start_all_in_one("--log-format", "JSON")
    try:
        cluster.make("db", noise(MIB))
        cluster.cli("volume", "clone", "db", "copy", "--wait")
        cluster.await_rest("copy")
        cluster.manager.stop()
    finally:
        cluster.end()
    own = [json.loads(line) for line in cluster.manager.output().splitlines()]
    engines = [json.loads(line) for log in cluster.folder.glob("*/processes.log") for line in log.open()]
    assert all({"time", "level", "volume", "message"} < set(line) and line["job"] for line in own + engines)
    assert all(line["process"].startswith("data-plane.") for line in engines)
    assert all(line["volume"] or line["job"] == "data-plane" for line in engines)
    assert {("copy", "clone"), ("copy", "rebuild"), ("db", "export")} <= {(it["volume"], it["job"]) for it in engines}
    assert {("copy", "clone"), ("db", "snapshot"), ("", "manager")} <= {(it["volume"], it["job"]) for it in own}


@pytest.mark.parametrize("log_format", ["text", "json"])
def test_a_replicas_last_words_reach_its_record(processes, log_format):
    cluster = Cluster(processes).start_all_in_one("--log-format", log_format)
    try:
        cluster.cli("volume", "create", "db", "--size", "1M", "--replicas", 1, "--wait")
        Path(cluster.await_rest("db")["replicas"][0]["directory"], "volume.meta").write_text("garbage")
        cluster.rest("POST", "/v1/volumes/db/attach", {})
        cluster.await_volume("db", lambda it: "volume.meta" in it["replicas"][0].get("setback", {}).get("error", ""))
        assert log_format == "json" or re.search(r"Z info volume=db job=volume created", cluster.manager.output())
    finally:
        cluster.end()


def test_a_hostile_name_cannot_forge_a_line():
    name = b'a"\n{"level":\xff'.decode(errors="surrogateescape")
    failure = run(ENGINE, "--log-format", "json", "import", name, "vol", status=1).stderr
    assert failure.count("\n") == 1 and json.loads(failure)["level"] == "error"
