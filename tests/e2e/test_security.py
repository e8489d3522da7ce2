"""Mutual TLS on every link, roles, and renewal."""

import contextlib
import http.client
import os
import shutil
import socket
import ssl
import struct
import urllib.parse
from pathlib import Path

import grpc
import nbd
import pytest

from clusters import DROVER, Cluster
from guests import device_helpers
from images import MIB, assert_same, noise
from kubelet import Driver, skip_unless_mountable
from processes import HOST, PATIENCE, SYNC, free_port, refused, run, wait_until

CONTENT = noise(5 * MIB)
ADMIN_TOKEN, READER_TOKEN = "a" * 20, "r" * 20
STRANGERS = "none", "foreign", "expired", "roleless"


def sign(folder, subject, days):
    """With OpenSSL's own command, an RSA key and no extensions, as another issuer might."""
    os.mkdir(folder)
    run("openssl", "req", "-new", "-newkey", "rsa:2048", "-nodes", "-subj", subject, "-keyout", f"{folder}/tls.key",
        "-out", "request")
    run("openssl", "x509", "-req", "-in", "request", "-CA", "certs/ca.crt", "-CAkey", "certs/ca.key", "-days", days,
        "-out", f"{folder}/tls.crt")


@pytest.fixture
def secure(processes, monkeypatch):
    """`drover up` with TLS. Each stranger trusts the cluster, so only the cluster can be the one to refuse."""
    run(DROVER, "certs", "certs")
    run(DROVER, "certs", "other")
    shutil.copytree("other/admin", "foreign", ignore=shutil.ignore_patterns("*.pem"))
    os.mkdir("none")
    sign("expired", "/O=drover:admin", -1)
    sign("roleless", "/O=somebody", 1)
    sign("outside", "/O=example/O=drover:admin", 1)
    for folder in *STRANGERS, "outside":
        shutil.copy("certs/ca.crt", folder)
    Path("tokens").write_text(f"# people\r\nAdmin {ADMIN_TOKEN}\r\n\r\nread-only\t{READER_TOKEN}", "utf-8-sig")
    started = Cluster(processes).start_all_in_one("--tls-dir", "certs/node", "--tokens", "tokens", "--allow-path",
                                                  "allowed")
    started.use_tls(Path("certs/admin").absolute())
    monkeypatch.setenv("DROVER_TLS_DIR", str(started.tls))
    yield started
    started.end()


def context_of(folder):
    context = ssl.create_default_context(cafile=f"{folder}/ca.crt")
    if os.path.exists(f"{folder}/tls.crt"):
        context.load_cert_chain(f"{folder}/tls.crt", f"{folder}/tls.key")
    return context


def status_of(port, folder, method="GET", path="/v1/volumes", token=None):
    """Nothing if the connection is refused. Without a folder it speaks plain HTTP."""
    connection = (http.client.HTTPSConnection(HOST, port, context=context_of(folder), timeout=PATIENCE) if folder
                  else http.client.HTTPConnection(HOST, port, timeout=PATIENCE))
    with contextlib.closing(connection), contextlib.suppress(OSError, http.client.HTTPException):
        connection.request(method, path, headers={"authorization": f"Bearer {token}"} if token else {})
        return connection.getresponse().status


def grpc_answers(address, folder):
    files = [Path(folder or "", name) for name in ("ca.crt", "tls.key", "tls.crt")]
    credentials = grpc.ssl_channel_credentials(*(file.read_bytes() if file.exists() else None for file in files))
    options = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]
    channel = grpc.secure_channel(address, credentials, options) if folder else grpc.insecure_channel(address, options)
    with channel, pytest.raises(grpc.RpcError) as raised:
        channel.unary_unary("/drover.v1.Absent/Method")(b"", timeout=PATIENCE)
    return raised.value.code() == grpc.StatusCode.UNIMPLEMENTED


def nbd_answers(port, folder):
    client = nbd.NBD()
    client.set_opt_mode(True)
    if folder:
        for name, alias in ("ca.crt", "ca-cert"), ("tls.crt", "client-cert"), ("tls.key", "client-key"):
            if Path(folder, name).exists() and not Path(folder, f"{alias}.pem").exists():
                Path(folder, f"{alias}.pem").symlink_to(name)
        client.set_tls(nbd.TLS_REQUIRE)
        client.set_tls_certificates(folder)
    with contextlib.suppress(nbd.Error):
        client.connect_tcp(HOST, str(port))
        return client.opt_list(lambda *listed: 0) >= 0
    return False


def test_everything_works_with_tls(secure):
    secure.make("db", CONTENT)
    assert secure.attach("db").startswith("nbds://")
    secure.cli("snapshot", "create", "db", "s")
    for mode in "full-copy", "linked", "lazy", "shallow":
        secure.cli("volume", "create", mode, "--from", "snap://db/s", "--mode", mode, "--wait")
        assert_same(secure.content(mode), CONTENT)
    secure.await_modes("full-copy", "RW", "RW", "RW")
    secure.cli("volume", "export", "db", "db.qcow2")
    secure.cli("volume", "import", "back", "db.qcow2")
    secure.cli("image", "create", "base", "db.qcow2")
    secure.cli("volume", "create", "above", "--backing-image", "base")
    secure.cli("backup", "target", f"file://{Path('allowed/backups').absolute()}")
    secure.cli("backup", "create", "db", "b", "--wait")
    secure.cli("volume", "create", "restored", "--from", "bk://db/b", "--wait")
    for name in "back", "above", "restored":
        assert_same(secure.content(name), CONTENT)


def test_csi_mounts_through_a_front_end_that_outlives_the_driver(secure):
    skip_unless_mountable()
    driver = Driver(secure)
    try:
        driver.create("vol")
        target = driver.mount("vol")
        driver.process.crash()
        (target / "file").write_bytes(CONTENT)
        os.sync()
        assert len(device_helpers("serve", secure)) == 1
        driver.start()
        driver.unmount("vol")
        wait_until(lambda: not device_helpers("serve", secure))
        assert (driver.mount("vol") / "file").read_bytes() == CONTENT
    finally:
        driver.end()


def test_a_second_starttls_is_invalid(secure):
    secure.make("db", CONTENT)
    address = urllib.parse.urlsplit(secure.attach("db"))

    def ask_for_tls(link):
        link.sendall(b"IHAVEOPT" + struct.pack(">II", 5, 0))
        return struct.unpack(">QIII", link.makefile("rb").read(20))[2]

    with socket.create_connection((address.hostname, address.port)) as plain:
        plain.recv(18, socket.MSG_WAITALL)
        plain.sendall(struct.pack(">I", 3))
        assert ask_for_tls(plain) == 1
        with secure.context.wrap_socket(plain, server_hostname=address.hostname) as encrypted:
            assert ask_for_tls(encrypted) == 0x80000003


def test_every_listener_refuses_strangers(secure, processes):
    secure.make("db", CONTENT, "--replicas", 1)
    volume = secure.volume("db")
    controls = volume["engine"]["address"], volume["replicas"][0]["address"]
    receiver = free_port()
    processes.start(SYNC, "receive", "copy.img", "--listen", f"{HOST}:{receiver}", "--tls-dir", "certs/node",
                    port=receiver)
    for folder in None, *STRANGERS, "certs/read-only", "certs/admin", "outside":
        is_let_in = folder in ("certs/admin", "outside")
        for address in *controls, secure.node("node-1")["address"]:
            assert grpc_answers(address, folder) == is_let_in, (folder, address)
        for address in controls:
            assert nbd_answers(int(address.rpartition(":")[2]) + 1, folder) == is_let_in, (folder, address)
        assert status_of(receiver, folder, path="/absent") == (404 if is_let_in else None), folder
    assert [status_of(secure.port, folder) for folder in (None, *STRANGERS)] == [None, 401, None, None, 401]
    for folder, words in (("none", "show a client certificate"), ("foreign", "unknown ca"),
                          ("expired", "certificate expired"), ("other/admin", "certificate is refused")):
        secure.refuses(words, "--tls-dir", folder, "volume", "ls")
    assert_same(secure.content("db"), CONTENT)


def test_roles_by_certificate_and_by_token(secure):
    for folder, token, reading, writing in (("certs/admin", None, 200, 200), ("certs/read-only", None, 200, 403),
                                            ("none", ADMIN_TOKEN, 200, 200), ("none", READER_TOKEN, 200, 403),
                                            ("none", ADMIN_TOKEN + "x", 401, 401)):
        assert status_of(secure.port, folder, token=token) == reading
        assert status_of(secure.port, folder, "DELETE", "/v1/volumes/absent", token) == writing
    assert status_of(secure.port, "none", path="/healthz") == 200
    listing = secure.command("--tls-dir", "none", "volume", "ls")
    run(*listing, env=os.environ | {"DROVER_TOKEN": READER_TOKEN + "\n"})
    Path("tokens").write_text(f"admin {ADMIN_TOKEN}\n")
    assert "not known" in run(*listing, env=os.environ | {"DROVER_TOKEN": READER_TOKEN}, status=1).stderr
    Path("short").write_text("admin secret\n")
    refused("short, line 1", DROVER, "up", "--data-dir", "unused", "--listen", f"{HOST}:{free_port()}",
            "--tokens", "short")
    assert ADMIN_TOKEN not in secure.manager.output()


def test_tls_on_only_one_side_is_named(secure, processes):
    refused("if it speaks TLS, pass --tls-dir", "env", "-u", "DROVER_TLS_DIR", DROVER, "volume", "ls",
            "--manager", f"{HOST}:{secure.port}")
    port = free_port()
    processes.start("env", "-u", "DROVER_TLS_DIR", DROVER, "manager", "--store", "sqlite:plain.db",
                    "--listen", f"{HOST}:{port}", port=port)
    refused("does not speak TLS", DROVER, "--tls-dir", "certs/admin", "volume", "ls", "--manager", f"{HOST}:{port}")


def test_a_caller_names_only_allowed_paths(secure):
    os.makedirs("allowed")
    os.symlink(Path("elsewhere").absolute(), "allowed/link")
    os.mkdir("elsewhere")
    for path in "elsewhere", "allowed-not", "allowed/link/below":
        secure.refuses("is not allowed", "backup", "target", f"file://{Path(path).absolute()}")
    for flag in "--secret-file", "--ca-file":
        secure.refuses("is not allowed", "backup", "target", "s3://bucket", flag, "tokens",
                       "--endpoint", f"http://{HOST}:{free_port()}")
    assert not os.listdir("elsewhere") and not os.path.exists("allowed-not")


def test_renewed_files_are_taken_up_without_a_restart(secure):
    secure.make("db", CONTENT, "--replicas", 1)
    before = secure.volume("db")
    key, certificate = (Path("certs/node", name).read_bytes() for name in ("tls.key", "tls.crt"))
    run(DROVER, "certs", "certs", "--host", "manager.example.test")
    run(DROVER, "certs", "certs")
    assert Path("certs/node/tls.key").read_bytes() == key and Path("certs/node/tls.crt").read_bytes() != certificate
    assert "manager.example.test" in run("openssl", "x509", "-in", "certs/node/tls.crt", "-text").stdout
    assert all(file.stat().st_mode & 0o077 == 0 for file in Path("certs").rglob("*.key"))
    Path("certs/node/tls.crt").write_text("half written")
    assert secure.volume("db")

    # A whole new authority, so that nothing can still work by the old files.
    for name in "ca.crt", "tls.key", "tls.crt":
        shutil.copy(f"other/node/{name}", "certs/node")
    secure.use_tls(Path("other/admin").absolute())
    os.environ["DROVER_TLS_DIR"] = str(secure.tls)
    for address in before["engine"]["address"], before["replicas"][0]["address"]:
        wait_until(lambda: grpc_answers(address, "other/admin"))
    secure.cli("volume", "clone", "db", "copy", "--wait")
    assert_same(secure.content("copy"), CONTENT)
    assert_same(secure.content("db"), CONTENT)
    assert secure.volume("db")["engine"]["pid"] == before["engine"]["pid"]
