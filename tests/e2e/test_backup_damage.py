"""A backup that is completed restores, whatever else has happened in its folder."""

import os
import urllib.request
from pathlib import Path

import pytest

from backup_contract import await_backup, back_up, change, chunks, flip, key_of, restored, verified
from clusters import Cluster, connected, spare_port
from gateways import Folder
from images import KIB, MIB, assert_same, noise
from processes import ENGINE, HOST, ISOLATED, run, wait_until

CONTENT = noise(4 * MIB)
SECOND_CHUNK = key_of(CONTENT[MIB:2 * MIB])


@pytest.fixture
def target():
    return Folder("target")


@pytest.fixture
def db(cluster, target):
    cluster.cli("backup", "target", *target.flags)
    cluster.make("db", CONTENT, "--replicas", 2)
    back_up(cluster, "first")


@pytest.fixture
def other(processes, target):
    """A second cluster on the same target."""
    started = Cluster(processes, "other").start_all_in_one("--nodes", 1)
    started.cli("backup", "target", *target.flags)
    yield started
    started.end()


def all_volumes(cluster):
    return cluster.json("volume", "ls", "--all")


def has_backup_metric(cluster):
    with urllib.request.urlopen(f"{cluster.url}/metrics") as reply:
        return b'drover_volume_backup_timestamp_seconds{volume="db"}' in reply.read()


def recover_lazily(cluster, *flags):
    """Gives the snapshot of the earlier content, once that is taken."""
    cluster.cli("volume", "detach", "db")
    done = run(*cluster.command("backup", "recover", "db", "first", "--lazy", *flags))
    kept = done.stderr.partition("snap://db/")[2].strip()
    wait_until(lambda: cluster.rest("GET", f"/v1/volumes/db/snapshots/{kept}")[1].get("state") == "ready")
    return kept


@pytest.mark.parametrize("mode", ["full-copy", "lazy"])
def test_damage_that_another_cluster_has_found_is_not_built_on(cluster, target, db, other, mode):
    flip(target, SECOND_CHUNK)
    other.cli("volume", "create", "copy", "--from", "bk://db/first", "--mode", mode, "--replicas", 1)
    other.await_volume("copy", lambda it: SECOND_CHUNK in it["cloneStatus"]["error"] + it["reason"])
    cluster.cli("volume", "detach", "db")
    cluster.refuses(f"{SECOND_CHUNK} is corrupt", "backup", "recover", "db", "first", "--lazy")
    assert int(back_up(cluster, "second")["uploadedBytes"]) == len(target.read(SECOND_CHUNK))
    assert_same(restored(cluster, "second"), CONTENT)


def test_a_lazy_recovery_keeps_the_old_content_until_it_is_flattened(cluster, target, db):
    cluster.cli("snapshot", "create", "db", "older")
    later = change(cluster, CONTENT, 0, b"later")
    old = cluster.volume("db")
    directories = [each["directory"] for each in old["replicas"]]
    flip(target, SECOND_CHUNK)
    kept = recover_lazily(cluster)
    stuck = cluster.await_volume("db", lambda it: SECOND_CHUNK in it["reason"] and kept in it["reason"])
    assert stuck["recovery"]["predecessorId"] == old["id"]
    cluster.cli("volume", "create", "before", "--from", f"snap://db/{kept}", "--replicas", 1, "--wait")
    assert_same(cluster.content("before"), later)
    wait_until(lambda: [each["state"] for each in all_volumes(cluster) if each["hidden"]] == ["detached"])
    for directory in directories:
        run(ENGINE, "dump", directory, "--output", "dump.img")
        assert_same("dump.img", later)

    assert verified(cluster, "first") == (4, 1, 1, "")
    cluster.await_volume("db", lambda it: it["flatten"]["state"] == "completed" and not it["recovery"]["predecessorId"])
    assert_same(cluster.content("db"), CONTENT)
    wait_until(lambda: kept not in cluster.snapshots("db"))
    cluster.cli("snapshot", "delete", "db", "older")
    wait_until(lambda: not any(map(os.path.exists, directories)))


def test_the_old_content_outlasts_a_second_recovery_and_goes_when_it_is_deleted(cluster, db):
    later = change(cluster, CONTENT, 0, b"later")
    first, second = (recover_lazily(cluster, "--manual-flatten") for _ in range(2))
    cluster.cli("snapshot", "delete", "db", second)
    wait_until(lambda: len(all_volumes(cluster)) == 2)
    cluster.cli("backup", "create", "db", "undo", "--snapshot", first, "--wait")
    cluster.cli("backup", "recover", "db", "undo", "--wait")
    assert_same(cluster.content("db"), later)
    wait_until(lambda: len(all_volumes(cluster)) == 1)
    recover_lazily(cluster, "--manual-flatten")
    cluster.cli("volume", "delete", "db")
    cluster.await_empty()


def test_old_replicas_on_a_node_that_is_down_are_kept_too(nodes, target):
    nodes.cli("backup", "target", *target.flags)
    nodes.make("db", CONTENT, "--replicas", 1)
    back_up(nodes, "first")
    later = change(nodes, CONTENT, 0, b"later")
    nodes.cli("volume", "detach", "db")
    node = nodes.await_rest("db")["replicas"][0]["node"]
    nodes.power_off(node)
    kept = nodes.json("backup", "recover", "db", "first", "--lazy", "--manual-flatten")["recovery"]["predecessorId"]
    nodes.manager.crash()
    nodes.start_manager()
    nodes.start_agent(node)
    snapshot = f"before-recovery-{kept[:8]}"
    wait_until(lambda: nodes.rest("GET", f"/v1/volumes/db/snapshots/{snapshot}")[1]["state"] == "ready")
    nodes.cli("volume", "create", "before", "--from", f"snap://db/{snapshot}", "--wait")
    assert_same(nodes.content("before"), later)


def test_backups_belong_to_a_volume_by_its_id(cluster, target, db, other):
    def origins(asked):
        return [each["origin"] for each in asked.json("backup", "ls")]
    assert origins(other) == ["no-volume"]
    other.cli("volume", "create", "db", "--size", len(CONTENT), "--replicas", 1)
    assert origins(other) == ["other-volume"] and "other-volume" in other.cli("backup", "ls")
    assert not has_backup_metric(other)
    warning = f"another volume named db, with the id {cluster.volume('db')['id'][:8]}"
    assert warning in run(*other.command("backup", "recover", "db", "first", "--wait")).stderr
    assert warning in other.volume("db")["recovery"]["warning"]
    assert any(each["warning"] and warning in each["message"]
               for each in other.rest("GET", "/v1/volumes/db/events")[1]["items"])
    assert_same(other.content("db"), CONTENT)

    cluster.cli("volume", "detach", "db")
    for _ in range(2):
        assert "warning" not in run(*cluster.command("backup", "recover", "db", "first", "--wait")).stderr
    assert origins(cluster) == ["this-volume"] and has_backup_metric(cluster)
    change(cluster, CONTENT, MIB, b"the volume can no longer heal it")
    cluster.cli("snapshot", "delete", "db", "restored-first", "--wait")
    flip(target, SECOND_CHUNK)
    verified(cluster, "first", status=1)
    assert not has_backup_metric(cluster)


@pytest.mark.parametrize("age", [0, 3600])
def test_foreign_files_stall_nothing_and_stay(cluster, target, db, age):
    foreign = ["README", "damaged", "backups/notes.txt", "backups/db/notes.json", "backups/db/old/first.json",
               "backups/other/notes.json", "leases/db/.DS_Store", "leases/db/backup-notes", "leases/db/sweep-up.txt",
               "leases/db/sweep-x/y", "chunks/db/Thumbs.db", f"{SECOND_CHUNK}.bak", f"{SECOND_CHUNK}.draft-of-mine",
               f"chunks/db/zz/{'0' * 64}"]
    for key in foreign:
        target.write(key, b'{"note": "not ours"}\n')
        modified = (target.path / key).stat().st_mtime - age
        os.utime(target.path / key, (modified, modified))
    for folder in "backups", "backups/db", "leases/db", "chunks/db":
        os.symlink(".", target.path / folder / "here")
        os.symlink("loop.json", target.path / folder / "loop.json")
    back_up(cluster, "second")
    assert verified(cluster, "second") == (4, 0, 0, "")
    assert [each["name"] for each in cluster.json("backup", "ls", "db")] == ["first", "second"]
    cluster.refuses("choose another name", "backup", "create", "db", "notes", "--wait")
    for name in "notes", "first", "second":
        cluster.cli("backup", "delete", "db", name, "--wait")
    assert cluster.json("backup", "ls") == []
    left = {os.path.relpath(path, target.path) for folder, _, names in os.walk(target.path)
            for path in (Path(folder, name) for name in names) if not path.is_symlink()}
    assert left == {*foreign, "drover-backups.txt"}


def test_a_manifest_that_was_overwritten_is_not_taken_for_a_foreign_file(cluster, target, db):
    back_up(cluster, "second")
    target.write("backups/db/first.json", b"garbage")
    cluster.refuses("first.json is damaged", "backup", "verify", "db", "first")
    cluster.refuses("see which chunks bk://db/first needs", "backup", "delete", "db", "second", "--wait")
    assert len(chunks(target)) == 4
    cluster.cli("backup", "delete", "db", "first", "--wait")
    assert not chunks(target) and not target.versions("backups")


def test_a_target_that_cannot_be_written_restores_and_is_verified(cluster, target, db):
    if not ISOLATED:
        pytest.skip("mounting needs root and a private mount table")
    newer = change(cluster, CONTENT, MIB, b"newer")
    back_up(cluster, "second")
    flip(target, SECOND_CHUNK)
    run("mount", "--bind", "-o", "ro", target.path, target.path)
    try:
        for mode in "full-copy", "lazy":
            assert_same(restored(cluster, "second", "--mode", mode), newer)
        assert verified(cluster, "second") == (4, 0, 0, "")
        cluster.refuses(f"{SECOND_CHUNK} is corrupt", "volume", "create", "copy", "--from", "bk://db/first", "--wait")
        *counts, error = verified(cluster, "first", status=1)
        assert counts == [4, 1, 0] and "cannot be written" in error
    finally:
        run("umount", "--lazy", target.path)


@pytest.mark.parametrize("mode, flags", [("full-copy", ()), ("lazy", ()), ("lazy", ("--manual-flatten",))])
def test_scattered_blocks_stay_thin(cluster, target, mode, flags):
    cluster.cli("backup", "target", *target.flags)
    cluster.cli("volume", "create", "db", "--size", 8 * MIB, "--replicas", 1)
    content = bytearray(8 * MIB)
    with connected(cluster.attach("db")) as client:
        for at in range(4 * KIB, len(content), 32 * KIB):
            content[at:at + 4 * KIB] = block = noise(4 * KIB, seed=at)
            client.pwrite(block, at)
    back_up(cluster, "first")
    cluster.cli("volume", "create", "copy", "--from", "bk://db/first", "--mode", mode, *flags, "--replicas", 2,
                "--wait")
    if flags:
        assert_same(cluster.content("copy"), bytes(content))
        cluster.cli("volume", "detach", "copy")
    cluster.cli("volume", "flatten", "copy", "--wait")
    for replica in cluster.await_rest("copy")["replicas"]:
        assert sum(file.stat().st_blocks * 512 for file in Path(replica["directory"]).glob("*.img")) < 1.25 * MIB
    for each in cluster.replica_contents("copy"):
        assert_same(each, bytes(content))


def test_the_first_releases_replicas_share_the_target_and_take_no_harm_from_healing(processes, target, release_1):
    old = release_1 / "drover"
    cluster = Cluster(processes)
    cluster.start_manager()
    try:
        cluster.add_node()
        cluster.cli("backup", "target", *target.flags)
        cluster.make("db", CONTENT, "--replicas", 1)
        back_up(cluster, "first")
        cluster.cli("volume", "delete", "db", "--wait")
        cluster.cli("node", "drain", "node-1")
        cluster.agent_commands["old"] = (old, "agent", "--name", "old", "--data-dir", cluster.folder / "old",
                                         "--listen", f"{HOST}:{spare_port()}", "--manager", cluster.url)
        cluster.start_agent("old")
        cluster.cli("volume", "create", "db", "--from", "bk://db/first", "--replicas", 1, "--wait")
        assert_same(cluster.content("db"), CONTENT)
        flip(target, SECOND_CHUNK)
        before = {**target.versions("backups"), **chunks(target)}
        cluster.rest("POST", "/v1/volumes/db/backups/first/verify", {})
        await_backup(cluster, "db", "first", lambda it: it["task"].get("setback"))
        assert "cancelled the verification" in cluster.cli("backup", "cancel", "db", "first")
        assert "an older release" in verified(cluster, "first", status=1)[3]
        assert {**target.versions("backups"), **chunks(target)} == before and target.versions("damaged")
        back_up(cluster, "full", "--full")
        assert verified(cluster, "first") == (4, 0, 0, "") and not target.versions("damaged")
    finally:
        cluster.end()
