"""Backups in Ceph's gateway: the contract, and what is particular to S3."""

import contextlib
import http.client
import http.server
import itertools
import json
import os
import threading
from pathlib import Path

import pytest

from backup_contract import *  # noqa: F401,F403
from backup_contract import await_backup, back_up, chunks, restored
from clusters import Cluster, connected, engine_processes
from gateways import BUCKET, KEYS, BucketPath, Gateway, without_s3_settings
from images import MIB, assert_same, noise, survey
from processes import BIN, HOST, Processes, refused, run
from s3_mock import signed_request

CONTENT = noise(3 * MIB)
_numbers = itertools.count()


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    """Every process that the tests start has its keys, and no other settings for S3."""
    started = Processes()
    with pytest.MonkeyPatch.context() as patch:
        for name in os.environ.keys() - without_s3_settings().keys():
            patch.delenv(name)
        for name, value in KEYS.items():
            patch.setenv(name, value)
        try:
            yield Gateway(started, tmp_path_factory.mktemp("ceph"))
        finally:
            for process in reversed(started.started):
                process.crash()


@pytest.fixture
def target(gateway):
    return BucketPath(gateway, f"some where/é+&={next(_numbers)}")


def test_the_store_keeps_the_contract(gateway, target):
    url = f"{target.flags[0]}?endpoint={gateway.endpoint}"
    done = run(BIN.parent / "tests/backup-tests", "--gtest_filter=S3/*", env={**os.environ, "DROVER_TEST_S3": url})
    assert "[       OK ] S3/" in done.stdout


def test_over_a_thousand_objects_and_a_gateway_that_is_killed(cluster, pause, gateway, target):
    cluster.cli("backup", "target", *target.flags)
    cluster.cli("volume", "create", "db", "--size", 1100 * MIB, "--replicas", 1)
    with connected(cluster.attach("db")) as client:
        for index in range(1100):
            client.pwrite(noise(4096, seed=index), index * MIB + 8192)
    pause.at(300 * MIB, "backup")
    cluster.cli("backup", "create", "db", "many")
    await_backup(cluster, "db", "many", lambda it: it["progress"] > 0 and len(chunks(target)) == 300)
    uploaded = chunks(target)
    gateway.process.crash()
    pause.release()
    assert await_backup(cluster, "db", "many", lambda it: it["error"])["state"] == "in-progress"
    cluster.refuses(f"port {gateway.port}", "backup", "ls")
    gateway.start()
    await_backup(cluster, "db", "many", lambda it: it["state"] == "completed")
    assert len(uploaded) < 1100 == len(chunks(target)) and uploaded.items() <= chunks(target).items()
    assert int(back_up(cluster, "same")["readBytes"]) == 0
    cluster.cli("backup", "delete", "db", "many", "--wait")
    cluster.cli("volume", "create", "copy", "--from", "bk://db/same", "--replicas", 1, "--wait")
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", cluster.attach("db"), cluster.attach("copy"))
    cluster.cli("backup", "delete", "db", "same", "--wait")
    assert not chunks(target)


def test_https_host_style_and_secret_files(processes, gateway, target):
    cluster = Cluster(processes)
    cluster.start_all_in_one(env=without_s3_settings())
    try:
        url, secret = target.flags[0], KEYS["AWS_SECRET_ACCESS_KEY"]
        secure = "--endpoint", f"https://localhost:{gateway.port + 1}"
        Path("wrong").write_text(f"AWS_ACCESS_KEY_ID={KEYS['AWS_ACCESS_KEY_ID']}\nAWS_SECRET_ACCESS_KEY={secret}x\n")
        Path("half").write_text(f"AWS_SECRET_ACCESS_KEY={secret}\n")
        Path("keys").write_text("".join(f"export {name}='{value}'\r\n" for name, value in KEYS.items()), "utf-8-sig")
        said = []
        for words, *flags in (
                ("there are no credentials", *target.flags),
                ("drover-backups.txt: HTTP 403 SignatureDoesNotMatch", *target.flags, "--secret-file", "wrong"),
                ("has no aws_access_key_id", *target.flags, "--secret-file", "half"),
                ("absent: No such file", *target.flags, "--secret-file", "absent"),
                ("s3://absent/drover-backups.txt: HTTP 404 NoSuchBucket", "s3://absent@us-east-1", *target.flags[1:],
                 "--secret-file", "keys"),
                ("certificate", url, *secure, "--secret-file", "keys"),
                ("takes no credentials", f"s3://key:{secret}@{BUCKET}/path", *target.flags[1:]),
                ("takes no credentials", url, "--endpoint", f"http://key:{secret}@{HOST}:{gateway.port}")):
            status = 2 if words == "takes no credentials" else 1
            said.append(run(*cluster.command("backup", "target", *flags), status=status).stderr)
            assert words in said[-1]
        cluster.make("db", CONTENT, "--replicas", 1)
        cluster.cli("backup", "target", url, *secure, "--ca-file", gateway.home / "cert.pem", "--secret-file", "keys")
        back_up(cluster, "secure")
        cluster.cli("volume", "create", "lazy", "--from", "bk://db/secure", "--mode", "lazy", "--manual-flatten")
        cluster.cli("backup", "target", url, "--endpoint", f"http://localhost:{gateway.port}", "--addressing", "host",
                    "--secret-file", "keys")
        assert_same(restored(cluster, "secure"), CONTENT)
        assert_same(cluster.content("lazy"), CONTENT)
        Path("keys").write_text(Path("wrong").read_text())
        refused("the credentials are wrong", *cluster.command("backup", "create", "db", "denied", "--wait"))

        said += [json.dumps(cluster.rest("GET", f"/v1/{path}")) for path in ("backups", "backup-target", "volumes")]
        said += [cluster.manager.output(), str(engine_processes(cluster.folder))]
        assert not any(secret in text for text in said)
        leaks = survey(cluster.folder, "**/*", lambda file: secret.encode() in file.read_bytes())
        assert cluster.folder / "manager.db" in leaks and not any(leaks.values())
    finally:
        cluster.end()


def test_a_bucket_with_object_lock_keeps_the_versions_of_what_is_deleted(cluster, gateway):
    signed_request(gateway.port, "PUT", "/locked", headers={"x-amz-bucket-object-lock-enabled": "true"})
    signed_request(gateway.port, "PUT", "/locked?object-lock", (
        b"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled><Rule><DefaultRetention>"
        b"<Mode>COMPLIANCE</Mode><Days>1</Days></DefaultRetention></Rule></ObjectLockConfiguration>"))
    cluster.cli("backup", "target", "s3://locked@us-east-1", "--endpoint", gateway.endpoint)
    cluster.make("db", CONTENT, "--replicas", 1)
    for _ in range(2):
        back_up(cluster, "first")
        assert_same(restored(cluster, "first"), CONTENT)
        cluster.cli("backup", "delete", "db", "first", "--wait")
    assert signed_request(gateway.port, "GET", "/locked?prefix=chunks").count(b"<Contents>") == 0
    assert signed_request(gateway.port, "GET", "/locked?prefix=chunks&versions").count(b"<Version>") == 6


@contextlib.contextmanager
def troubled(gateway):
    """Passes requests on, but meets two in five with some kind of trouble that passes."""
    turns = itertools.cycle([None, "503", None, "hang up", None, None, "500", None, "damage", None])

    class Handler(http.server.BaseHTTPRequestHandler):
        def serve(self):
            body, trouble = self.rfile.read(int(self.headers.get("content-length", 0))), next(turns)
            if trouble in ("500", "503"):
                return self.send_error(int(trouble))
            with contextlib.closing(http.client.HTTPConnection(HOST, gateway.port)) as connection:
                connection.request(self.command, self.path, body[::-1] if trouble == "damage" else body, self.headers)
                reply = connection.getresponse()
                content = reply.read()
            self.send_response(reply.status)
            self.send_header("content-length", len(content))
            self.end_headers()
            self.wfile.write(content[:len(content) // 2] if trouble == "hang up" else content)
        do_GET = do_PUT = do_DELETE = serve

    with http.server.ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://{HOST}:{server.server_port}"
        finally:
            server.shutdown()


def test_throttling_and_broken_requests_are_tried_again(cluster, gateway, target):
    content = noise(12 * MIB)
    cluster.make("db", content, "--replicas", 1)
    with troubled(gateway) as endpoint:
        cluster.cli("backup", "target", target.flags[0], "--endpoint", endpoint)
        assert back_up(cluster, "first")["task"]["earlierReadBytes"] == "0"
        assert_same(restored(cluster, "first", "--clone-retries", 0), content)
