"""Backups in a mock of Amazon's S3: archives, Object Lock, redirects, refusals that pass, and conditional writes."""

import threading
from pathlib import Path

import pytest

from backup_contract import await_backup, back_up, key_of, restored, verified
from clusters import Cluster
from gateways import BUCKET, KEYS, without_s3_settings
from images import MIB, assert_same, noise
from s3_mock import REGION, MockBucket, error

CONTENT = noise(3 * MIB)
PATH = "a+b c"
CHUNKS = [f"{PATH}/{key_of(CONTENT[at:at + MIB])}" for at in range(0, len(CONTENT), MIB)]
FIRST, SECOND = (f"{PATH}/backups/db/{name}.json" for name in ("first", "second"))


@pytest.fixture
def bucket():
    with MockBucket() as server:
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        yield server
        server.shutdown()


@pytest.fixture
def cluster(processes, bucket):
    """It finds its keys in the home folder, and has one backup."""
    Path(".aws").mkdir()
    lines = [f"{name.lower()} = {value}" for name, value in {**KEYS, "AWS_SESSION_TOKEN": "a+token/="}.items()]
    Path(".aws/credentials").write_text("\n".join(["[default]", *lines]))
    started = Cluster(processes).start_all_in_one("--nodes", 1, env=without_s3_settings())
    try:
        started.cli("backup", "target", f"s3://{BUCKET}@{REGION}/{PATH}", "--endpoint", bucket.endpoint)
        started.make("db", CONTENT, "--replicas", 1)
        back_up(started, "first")
        yield started
    finally:
        started.end()


def test_listings_of_several_pages_and_a_wrong_region(cluster, bucket):
    assert int(back_up(cluster, "second")["uploadedBytes"]) == 0
    for words in f"s3://BUCKET@{REGION}/PATH", f"its endpoint is {BUCKET}.right.invalid":
        cluster.refuses(words, "backup", "target", f"s3://{BUCKET}@eu-west-1/{PATH}", "--endpoint", bucket.endpoint)
    for name in "first", "second":
        cluster.cli("backup", "delete", "db", name, "--wait")
    assert list(bucket.objects) == [f"{PATH}/drover-backups.txt"]


def test_archived_chunks_are_uploaded_again_healed_and_swept(cluster, bucket):
    tiers = dict(zip(CHUNKS, ("GLACIER", "DEEP_ARCHIVE", "INTELLIGENT_TIERING")))
    bucket.archived = {**tiers, f"{PATH}/drover-backups.txt": "GLACIER"}
    cluster.cli("volume", "detach", "db")
    cluster.refuses("is archived", "backup", "recover", "db", "first", "--lazy")
    assert int(back_up(cluster, "second")["uploadedBytes"]) > 3 * MIB
    assert_same(restored(cluster, "second"), CONTENT)
    bucket.archived = dict(tiers)
    cluster.refuses("is archived", "volume", "create", "copy", "--from", "bk://db/first", "--replicas", 1, "--wait")
    assert verified(cluster, "first") == (3, 3, 3, "")
    bucket.archived = dict(tiers)
    for name in "first", "second":
        cluster.cli("backup", "delete", "db", name, "--wait")
    assert not bucket.objects.keys() & CHUNKS


def test_an_archived_manifest_hides_no_other_backup(cluster, bucket):
    back_up(cluster, "second")
    target = cluster.json("backup", "target")
    cluster.cli("backup", "target", "--unset")
    bucket.archived[FIRST] = "GLACIER"
    cluster.rest("POST", "/v1/backup-target", {key: target[key] for key in ("url", "endpoint")})
    first, second = cluster.json("backup", "ls")
    assert (first["state"], second["state"]) == ("failed", "completed") and "is archived" in first["error"]
    assert cluster.json("backup", "ls")[0]["id"] == first["id"]
    bucket.archived.clear()
    assert_same(restored(cluster, "first"), CONTENT)


@pytest.mark.parametrize("status, code", [(403, "RequestTimeTooSkewed"), (400, "ExpiredToken")])
def test_a_refusal_is_not_damage(cluster, bucket, status, code):
    bucket.intercept = lambda method, key, headers: key in CHUNKS and error(status, code)
    *counts, why = verified(cluster, "first", status=1)
    assert counts == [0, 0, 0] and code in why
    cluster.cli("volume", "create", "copy", "--from", "bk://db/first", "--replicas", 1)
    assert code in cluster.await_clone("copy", "failed")["cloneStatus"]["error"]
    bucket.intercept = lambda *_: None
    cluster.await_clone("copy", "completed")
    assert_same(cluster.content("copy"), CONTENT)
    assert not any("/damaged/" in key for key in bucket.objects)


def test_a_verification_waits_for_the_target_and_outlasts_the_manager(cluster, bucket):
    bucket.intercept = lambda method, key, headers: key == max(CHUNKS) and error(503, "SlowDown")
    cluster.rest("POST", "/v1/volumes/db/backups/first/verify", {})
    await_backup(cluster, "db", "first", lambda it: it["verification"]["checkedChunks"] == "2")
    assert [each["kind"] for each in cluster.rest("GET", "/v1/jobs")[1]["items"]] == ["verification"]
    cluster.refuses("is being verified", "backup", "target", "--unset")
    cluster.manager.stop()
    bucket.intercept = lambda *_: None
    cluster.start_all_in_one("--nodes", 1, env=without_s3_settings())
    found = await_backup(cluster, "db", "first", lambda it: it["verification"]["progress"] == 100)["verification"]
    assert (found["state"], found["checkedChunks"]) == ("completed", "3")


def test_a_manifest_never_replaces_another(cluster, bucket):
    def rival_comes_first(method, key, headers):
        if (method, key) == ("PUT", SECOND):
            bucket.store(key, b"the rival's")
    bucket.intercept = rival_comes_first
    cluster.refuses("choose another name", "backup", "create", "db", "second", "--wait")
    assert bucket.objects[SECOND] == b"the rival's"


def test_a_lost_answer_and_a_service_without_conditional_writes(cluster, bucket):
    answer = bucket.answer

    def lose_the_answer(method, url, headers, body):
        given = answer(method, url, headers, body)
        return error(500, "InternalError") if headers["if-none-match"] and given[0] == 200 else given
    bucket.answer = lose_the_answer
    assert back_up(cluster, "second")["task"]["earlierReadBytes"] == "0"
    bucket.intercept = lambda method, key, headers: headers["if-none-match"] and error(501, "NotImplemented")
    back_up(cluster, "third")
    for name in "second", "third":
        assert_same(restored(cluster, name), CONTENT)
