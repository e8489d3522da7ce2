"""Backups in a folder: the contract, and all that does not depend on the kind of target."""

import pytest

from backup_contract import *  # noqa: F401,F403
from backup_contract import await_backup, back_up, change, chunks, restored, state_of
from clusters import engine_processes, kill
from gateways import Folder
from images import GIB, MIB, assert_same, noise
from kubelet import ALREADY_EXISTS, INVALID_ARGUMENT, NOT_FOUND, capability, fails, of_snapshot
from processes import wait_until

CONTENT = noise(8 * MIB)


@pytest.fixture
def target():
    return Folder("my 100% safe target?")


@pytest.fixture
def db(cluster, target):
    cluster.cli("backup", "target", *target.flags)
    cluster.make("db", CONTENT)


def test_backups_queue_and_can_be_cancelled(cluster, pause, target, db):
    cluster.cli("setting", "set", "backups-per-volume", 3)
    pause.at(1, "backup")
    cluster.cli("backup", "create", "db", "slow")
    second = change(cluster, CONTENT, 0, noise(8 * MIB, seed=2))
    cluster.cli("backup", "create", "db", "second")
    third = change(cluster, second, 0, b"third")
    cluster.cli("backup", "create", "db", "third")
    cluster.refuses("at its limit of 3 backups", "backup", "create", "db", "fourth")
    await_backup(cluster, "db", "slow", lambda it: it["progress"] > 0)
    assert [state_of(cluster, "db", "second")[key] for key in ("state", "reason")] == ["pending", "queued behind slow"]
    cluster.refuses("is under way", "backup", "target", "--unset")
    cluster.cli("volume", "delete", "db")
    cluster.cli("backup", "cancel", "db", "slow")
    # The next has begun, so this one has ended. Its chunk is collected only after that one.
    await_backup(cluster, "db", "second", lambda it: it["progress"] > 0)
    pause.release()
    cluster.cli("backup", "cancel", "db", "slow", "--wait")
    await_backup(cluster, "db", "third", lambda it: it["state"] == "completed")
    assert [each["state"] for each in cluster.json("backup", "ls", "db")] == ["cancelled", "completed", "completed"]
    assert len(chunks(target)) == 9
    cluster.refuses("it is cancelled", "volume", "create", "copy", "--from", "bk://db/slow")
    cluster.refuses("is completed", "backup", "cancel", "db", "third")
    assert_same(restored(cluster, "second"), second)
    assert_same(restored(cluster, "third"), third)
    cluster.await_empty()


def test_a_delete_spares_what_a_running_backup_relies_on(cluster, pause, target, db):
    back_up(cluster, "first")
    second = change(cluster, CONTENT, 4 * MIB, noise(4 * MIB, seed=2))
    pause.at(5 * MIB, "backup")
    cluster.cli("backup", "create", "db", "second")
    await_backup(cluster, "db", "second", lambda it: it["progress"] > 0)
    cluster.cli("backup", "delete", "db", "first")
    wait_until(lambda: not target.versions("backups"))
    pause.release()
    cluster.cli("backup", "delete", "db", "first", "--wait")
    await_backup(cluster, "db", "second", lambda it: it["state"] == "completed")
    assert len(chunks(target)) == 8
    assert_same(restored(cluster, "second"), second)


def test_a_lazy_restore_keeps_its_backup_and_works_like_any_lazy_clone(cluster, pause, target, db):
    back_up(cluster, "first")
    cluster.cli("volume", "create", "lazy", "--from", "bk://db/first", "--mode", "lazy", "--manual-flatten",
                "--replicas", 1)
    pause.at(1, "copy")
    cluster.cli("volume", "create", "slow", "--from", "bk://db/first")
    assert "no longer reads from it" in cluster.cli("backup", "delete", "db", "first", "--wait")
    cluster.refuses("not found", "volume", "create", "late", "--from", "bk://db/first")
    cluster.refuses("reads from the present target", "backup", "target", "file:///nonexistent/elsewhere")
    pause.release()
    cluster.write("lazy", 10, b"own")
    expected = CONTENT[:10] + b"own" + CONTENT[13:]
    assert int(cluster.volume("lazy")["actualSize"]) < 2 * MIB
    kill(*(pid for pid, words in engine_processes(cluster.folder).items() if "/lazy-" in words[2]))
    cluster.cli("volume", "update", "lazy", "--replicas", 2, "--wait")
    cluster.cli("volume", "clone", "lazy", "linked", "--mode", "linked")
    cluster.cli("backup", "create", "lazy", "again", "--wait")
    cluster.cli("volume", "delete", "lazy", "--wait")
    cluster.await_clone("slow", "completed")
    assert state_of(cluster, "db", "first")["restores"] == ["linked"]
    cluster.cli("volume", "flatten", "linked", "--wait")
    wait_until(lambda: not target.versions("chunks/db"))
    assert_same(cluster.content("slow"), CONTENT)
    for content in cluster.replica_contents("linked"):
        assert_same(content, expected)


@pytest.mark.parametrize("flag", ["--wait", "--lazy"])
def test_recovery_replaces_the_content_and_keeps_the_rest(cluster, db, flag):
    back_up(cluster, "first")
    later = change(cluster, CONTENT, 0, b"later")
    cluster.cli("snapshot", "create", "db", "later")
    cluster.cli("volume", "expand", "db", "--size", 9 * MIB, "--wait")
    cluster.refuses("detach it first", "backup", "recover", "db", "first", flag)
    cluster.cli("volume", "detach", "db")
    for _ in range(2):
        volume = cluster.json("backup", "recover", "db", "first", flag)
        assert (volume["name"], volume["numberOfReplicas"], volume["recovery"]["state"]) == ("db", 3, "completed")
    wait_until(lambda: sorted(each["hidden"] for each in cluster.json("volume", "ls", "--all")) == [False, True])
    cluster.cli("volume", "flatten", "db", "--wait")
    for content in cluster.replica_contents("db"):
        assert_same(content, CONTENT + bytes(MIB))
    cluster.cli("volume", "create", "before", "--from", "snap://db/later", "--wait")
    assert_same(cluster.content("before"), later)
    cluster.refuses("was taken before db was recovered", "snapshot", "revert", "db", "later")
    for name in "db", "before":
        cluster.cli("volume", "delete", name)
    cluster.await_empty()


def test_a_recovery_can_be_cancelled_and_outlasts_the_manager(nodes, pause, target):
    nodes.cli("backup", "target", *target.flags)
    nodes.make("db", CONTENT)
    back_up(nodes, "first")
    later = change(nodes, CONTENT, 0, b"later")
    pause.at(1, "copy")
    for ending in "cancel", "crash":
        nodes.cli("volume", "detach", "db")
        nodes.cli("backup", "recover", "db", "first")
        nodes.await_volume("db", lambda it: it["recovery"]["progress"] > 0)
        nodes.refuses("is being recovered", "volume", "attach", "db")
        if ending == "cancel":
            nodes.cli("backup", "cancel", "db", "first")
            assert_same(nodes.content("db"), later)
    nodes.manager.crash()
    nodes.start_manager()
    pause.release()
    nodes.await_volume("db", lambda it: it["recovery"]["state"] == "completed")
    assert_same(nodes.content("db"), CONTENT)
    wait_until(lambda: len(nodes.json("volume", "ls", "--all")) == 1)


def test_cost_follows_the_data(cluster, target, db):
    cluster.cli("volume", "create", "vast", "--size", "8TiB", "--replicas", 1)
    cluster.write("vast", 7000 * GIB + 512, b"far")
    cluster.cli("backup", "create", "vast", "one", "--wait")
    cluster.cli("volume", "create", "copy", "--from", "bk://vast/one", "--replicas", 1, "--wait")
    assert int(cluster.await_rest("copy")["actualSize"]) < MIB and len(chunks(target)) == 1


def test_bad_requests_and_a_folder_that_is_not_mounted(cluster, target, db):
    for status, words, *command in (
            (2, "s3://BUCKET@REGION/PATH or file:///DIR", "target", "relative/path"),
            (2, "mount the NFS export", "target", "nfs://server:/export"),
            (1, "Not a directory", "target", f"file://{cluster.folder}/manager.db/below"),
            (2, "a folder has no endpoint", "target", *target.flags, "--endpoint", "http://127.0.0.1:1"),
            (1, 'volume "absent" not found', "create", "absent", "name"),
            (1, 'snapshot "absent" not found', "create", "db", "name", "--snapshot", "absent"),
            (1, "not found", "recover", "db", "absent"), (1, "not found", "cancel", "db", "absent")):
        cluster.refuses(words, "backup", *command, status=status)
    assert "there is no" in cluster.cli("backup", "delete", "db", "absent", "--wait")
    back_up(cluster, "first")
    for status, words, *flags in (2, "full-copy or lazy", "--mode", "linked"), (1, "smaller", "--size", MIB):
        cluster.refuses(words, "volume", "create", "copy", "--from", "bk://db/first", *flags, status=status)
    target.path.rename("unmounted")
    target.path.mkdir()
    cluster.refuses("mount the target", "backup", "create", "db", "second", "--wait")
    cluster.refuses("mount the target", "backup", "ls")
    target.path.rmdir()
    target.path.with_name("unmounted").rename(target.path)
    assert back_up(cluster, "second")["state"] == "completed"
    wait_until(lambda: cluster.snapshots("db") == [])


def test_a_snapshot_class_of_the_type_bak_makes_backups(driver, target, db):
    def ask():
        return driver.CreateSnapshot(source_volume_id="db", name="nightly", parameters={"type": "bak"}).snapshot
    assert (ask().snapshot_id, ask().size_bytes) == ("bk://db/nightly", len(CONTENT))
    driver.cluster.write("db", 0, b"later")
    wait_until(lambda: ask().ready_to_use)
    with fails(ALREADY_EXISTS):
        driver.snapshot("other", "nightly", type="bak")
    driver.DeleteVolume(volume_id="db")
    driver.cluster.cli("backup", "target", "--unset")
    driver.cluster.cli("backup", "target", *target.flags)
    assert [each.snapshot for each in driver.ListSnapshots(snapshot_id="bk://db/nightly").entries] == [ask()]
    source, block = of_snapshot("bk://db/nightly"), capability("block")
    with fails(INVALID_ARGUMENT, "full-copy or lazy"):
        driver.create("view", source=source, access=capability("block", "MULTI_NODE_READER_ONLY"), cloneMode="shallow")
    for mode in "full-copy", "lazy", "linked":
        assert driver.create(mode, 0, source, block, cloneMode=mode).capacity_bytes == len(CONTENT)
    driver.DeleteSnapshot(snapshot_id="bk://db/nightly")
    with fails(NOT_FOUND):
        driver.create("late", source=source, access=block)
    for mode in "full-copy", "lazy", "linked":
        driver.attach(mode, block)
        assert_same(driver.cluster.content(mode), CONTENT)
    wait_until(lambda: not chunks(target))
