"""What must hold for every kind of target. A test file brings `target`, and imports all of this."""

import json
import subprocess

import nbd
import pytest

from clusters import Cluster, connected, engine_processes, kill
from images import KIB, MIB, assert_same, noise, sha256
from processes import run, wait_until


def chunks(target):
    return target.versions("chunks")


def state_of(cluster, volume, name):
    return cluster.rest("GET", f"/v1/volumes/{volume}/backups/{name}?cached=true")[1]


def await_backup(cluster, volume, name, condition):
    try:
        return wait_until(lambda: condition(backup := state_of(cluster, volume, name)) and backup)
    except AssertionError:
        raise AssertionError(f"timed out; the backup is {state_of(cluster, volume, name)}") from None


def back_up(cluster, name, *flags):
    return cluster.json("backup", "create", "db", name, "--wait", *flags)


def restored(cluster, name, *flags):
    cluster.cli("volume", "create", "restored", "--from", f"bk://db/{name}", "--replicas", 1, "--wait", *flags)
    content = cluster.content("restored")
    cluster.cli("volume", "delete", "restored", "--wait")
    return content


def change(cluster, content, offset, data):
    cluster.write("db", offset, data)
    return content[:offset] + data + content[offset + len(data):]


def key_of(chunk):
    name = sha256(chunk)
    return f"chunks/db/{name[:2]}/{name}"


def flip(target, key):
    whole = target.read(key)
    target.write(key, whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:])


def verified(cluster, name, *flags, status=0):
    """The chunks that were read, found damaged and healed, and the error."""
    done = run(*cluster.command("backup", "verify", "db", name, "-o", "json", *flags), status=status)
    found = json.loads(done.stdout)["verification"]
    assert found["state"] == ("failed" if status else "completed") and found["error"] in done.stderr
    return *(int(found[f"{kind}Chunks"]) for kind in ("checked", "damaged", "healed")), found["error"]


def test_only_changes_are_read_and_every_backup_stands_alone(cluster, target):
    cluster.cli("backup", "target", *target.flags)
    cluster.cli("volume", "create", "db", "--size", 16 * MIB + 512)
    text = (b"drover " * MIB)[:MIB]
    first = change(cluster, bytes(16 * MIB + 512), 0, noise(6 * MIB) + bytes(2 * MIB) + text + text)
    first = change(cluster, first, 16 * MIB, b"the end")
    backup = back_up(cluster, "first", "--label", "day=mon\"day")
    assert (backup["state"], backup["progress"]) == ("completed", 100)
    wait_until(lambda: cluster.snapshots("db") == [])
    assert len(chunks(target)) == 8 and 6 * MIB < int(backup["uploadedBytes"]) < 6 * MIB + 8 * KIB
    packed = target.read(key_of(text))
    assert subprocess.run(["zstd", "-d"], input=packed, capture_output=True, check=True).stdout == text
    manifest = json.loads(target.read("backups/db/first.json"))
    assert [manifest[key] for key in ("formatVersion", "volume", "size", "chunkSize", "labels")] == [
        1, "db", len(first), MIB, {"day": 'mon"day'}]
    assert [row[0] for row in manifest["chunks"]] == [0, 1, 2, 3, 4, 5, 8, 9, 16]

    # The first backup's snapshot is merged into this one.
    second = change(cluster, first, MIB + 100, b"changed")
    cluster.cli("snapshot", "create", "db", "named")
    third = change(cluster, second, 3 * MIB, bytes(MIB))
    cluster.cli("snapshot", "create", "db", "passing")
    cluster.cli("snapshot", "delete", "db", "passing", "--wait")
    cluster.await_volume("db", lambda it: it["depth"] == 2 and len(it["tickets"]) == 1)
    assert int(back_up(cluster, "second", "--snapshot", "named")["readBytes"]) == MIB
    cluster.cli("volume", "expand", "db", "--size", 20 * MIB, "--wait")
    assert int(back_up(cluster, "third")["uploadedBytes"]) == 0
    wait_until(lambda: cluster.snapshots("db") == ["named"])
    assert len(chunks(target)) == 9
    assert "already exists" in cluster.cli("backup", "create", "db", "third")
    cluster.refuses("already exists", "backup", "create", "db", "third", "--snapshot", "named")

    cluster.cli("volume", "delete", "db", "--wait")
    assert_same(restored(cluster, "first"), first)
    cluster.cli("backup", "delete", "db", "first", "--wait")
    assert len(chunks(target)) == 8
    assert_same(restored(cluster, "second", "--mode", "lazy"), second)
    cluster.cli("backup", "delete", "db", "second", "--wait")
    assert_same(restored(cluster, "third", "--size", 24 * MIB), third.ljust(24 * MIB, b"\0"))
    cluster.cli("backup", "delete", "db", "third", "--wait")
    assert not chunks(target) and not target.versions("leases") and cluster.json("backup", "ls") == []
    cluster.await_empty()


def test_a_new_cluster_lists_and_restores_everything(cluster, target, processes):
    cluster.cli("backup", "target", *target.flags)
    with open("base.img", "wb") as image:
        image.write(base := noise(3 * MIB, seed="base"))
    cluster.cli("image", "create", "base", "base.img")
    cluster.cli("volume", "create", "db", "--size", 4 * MIB, "--backing-image", "base")
    back_up(cluster, "first")
    second = change(cluster, base + bytes(MIB), 5, b"more")
    cluster.cli("volume", "detach", "db")
    assert int(back_up(cluster, "second")["readBytes"]) == MIB
    fresh = Cluster(processes, "fresh").start_all_in_one()
    try:
        fresh.refuses("there is no backup target", "backup", "ls")
        fresh.cli("backup", "target", *target.flags)
        assert_same(restored(fresh, "first"), base + bytes(MIB))
        assert [(each["name"], each["state"]) for each in fresh.json("backup", "ls", "db")] == [
            ("first", "completed"), ("second", "completed")]
        fresh.cli("volume", "create", "db", "--from", "bk://db/second", "--wait")
        assert_same(fresh.content("db"), second)
        assert int(back_up(fresh, "third")["uploadedBytes"]) == 0
        cluster.refuses("already holds another backup", "backup", "create", "db", "third", "--wait")
        fresh.cli("backup", "delete", "db", "first", "--wait")
        assert [(each["name"], each["state"]) for each in cluster.json("backup", "ls")] == [
            ("second", "completed"), ("third", "completed")]
    finally:
        fresh.end()


def test_damage_is_named_and_never_served(cluster, target):
    cluster.cli("backup", "target", *target.flags)
    cluster.cli("setting", "set", "source-wait-seconds", 1)
    content = noise(4 * MIB)
    cluster.make("db", content, "--replicas", 1)
    back_up(cluster, "good")
    key, manifest = key_of(content[MIB:2 * MIB]), target.read("backups/db/good.json")
    whole = target.read(key)
    now = change(cluster, content, 0, b"newer")
    cluster.cli("volume", "detach", "db")
    flipped = whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]
    for words, damaged in ("is corrupt", flipped), ("is corrupt", whole[:-1]), ("is missing", None):
        target.write(key, damaged) if damaged else target.remove(key)
        cluster.refuses(f"{key} {words}", "volume", "create", "copy", "--from", "bk://db/good", "--wait")
        cluster.refuses("has failed", "volume", "attach", "copy")
        cluster.cli("volume", "delete", "copy", "--wait")
    for flag in "--wait", "--lazy":
        cluster.refuses(f"{key} is missing", "backup", "recover", "db", "good", flag)
    assert_same(cluster.content("db"), now)

    cluster.cli("volume", "create", "lazy", "--from", "bk://db/good", "--mode", "lazy", "--replicas", 1)
    cluster.await_volume("lazy", lambda it: int(it["flatten"]["bytesDone"]) == 3 * MIB and key in it["reason"])
    with connected(cluster.attach("lazy")) as client:
        with pytest.raises(nbd.Error, match="Input/output error"):
            client.pread(512, MIB)
    back_up(cluster, "mender")
    cluster.cli("volume", "flatten", "lazy", "--wait")
    assert_same(cluster.content("lazy"), content)
    target.write(key, flipped)
    assert int(back_up(cluster, "full", "--full")["uploadedBytes"]) > 4 * MIB
    assert_same(restored(cluster, "good"), content)

    for words, damaged in (("is damaged: it is not a whole", manifest[:-9]),
                           ("is damaged: it fails its checksum", manifest.replace(b"\n[3,", b"\n[4,")),
                           ("cannot be read: it has format version 2", manifest.replace(b'ersion":1', b'ersion":2'))):
        target.write("backups/db/good.json", damaged)
        (listed,) = (each for each in cluster.json("backup", "ls", "db") if each["name"] == "good")
        assert listed["state"] == "failed" and f"backups/db/good.json {words}" in listed["error"]
        cluster.refuses(words, "volume", "create", "copy", "--from", "bk://db/good")
    before = chunks(target)
    cluster.refuses("see which chunks bk://db/good needs", "backup", "delete", "db", "full", "--wait")
    assert chunks(target) == before
    for name in "good", "mender":
        cluster.cli("backup", "delete", "db", name, "--wait")
    assert not chunks(target)


def test_a_backup_outlasts_its_manager_and_its_node_and_uploads_nothing_twice(nodes, pause, target):
    nodes.cli("backup", "target", *target.flags)
    content = noise(24 * MIB)
    nodes.make("db", content)
    pause.at(4 * MIB, "backup")
    nodes.cli("backup", "create", "db", "slow")
    change(nodes, content, 0, b"too late for the backup")
    await_backup(nodes, "db", "slow", lambda it: it["progress"] > 0 and len(chunks(target)) == 4)
    nodes.refuses("it is in-progress", "volume", "create", "copy", "--from", "bk://db/slow")
    nodes.manager.crash()
    uploaded = chunks(target)
    assert not target.versions("backups")
    nodes.start_manager()
    pause.at(12 * MIB, "backup")
    wait_until(lambda: len(chunks(target)) == 12)
    node = await_backup(nodes, "db", "slow", lambda it: it["task"]["turn"]["fromNode"])["task"]["turn"]["fromNode"]
    nodes.agents[node].crash()
    kill(*engine_processes(nodes.folder / node))
    uploaded = {**chunks(target), **uploaded}
    pause.release()
    await_backup(nodes, "db", "slow", lambda it: it["state"] == "completed")
    assert len(uploaded) < 24 and uploaded.items() <= chunks(target).items()
    assert_same(restored(nodes, "slow"), content)


def test_verify_heals_from_the_head_and_from_snapshots_and_needs_no_volume(cluster, target):
    cluster.cli("backup", "target", *target.flags)
    content = noise(4 * MIB)
    keys = [key_of(content[at:at + MIB]) for at in range(0, len(content), MIB)]
    cluster.make("db", content, "--replicas", 1)
    back_up(cluster, "first")
    assert verified(cluster, "first", "--wait") == (4, 0, 0, "")
    change(cluster, content, 0, b"only the backup has the first chunk")
    cluster.cli("snapshot", "create", "db", "older")
    change(cluster, content, MIB, b"only the snapshot has the second")
    cluster.cli("volume", "detach", "db")
    flip(target, keys[1])
    target.remove(keys[2])
    target.write(keys[3], target.read(keys[3])[:-1])
    assert verified(cluster, "first") == (4, 3, 3, "")
    assert not target.versions("damaged") and not target.versions("leases")
    wait_until(lambda: cluster.snapshots("db") == ["older"])
    assert_same(restored(cluster, "first"), content)

    for key in keys[0], keys[3]:
        flip(target, key)
    *counts, error = verified(cluster, "first", status=1)
    assert counts == [4, 2, 1] and keys[0] in error and keys[0] in cluster.cli("backup", "ls")
    assert any(each["warning"] and keys[0] in each["message"]
               for each in cluster.rest("GET", "/v1/volumes/db/events")[1]["items"])
    cluster.cli("volume", "delete", "db", "--wait")
    *counts, error = verified(cluster, "first", status=1)
    assert counts == [4, 1, 0] and f"{keys[0]} is corrupt" in error
    cluster.cli("backup", "delete", "db", "first", "--wait")
    assert not chunks(target) and not target.versions("damaged")
