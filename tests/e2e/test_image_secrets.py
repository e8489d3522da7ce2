"""The secrets in an image's URL reach its server, and nothing else."""

import base64
import contextlib
import http.server
import json
import os
import sqlite3
import subprocess
import threading
import urllib.request
from pathlib import Path

import pytest

from clusters import Cluster
from images import MIB, noise
from kubelet import INVALID_ARGUMENT, Driver, fails
from processes import HOST, PATIENCE, free_port

SECRET = "hunter2"
CONTENT = noise(MIB)


@pytest.fixture
def server():
    """Gives its address, and an event that downloads wait for."""
    released = threading.Event()
    logins = {"Basic " + base64.b64encode(each.encode()).decode() for each in (f"user:{SECRET}", f"{SECRET}:")}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            released.wait(PATIENCE)
            elsewhere = {"/moved": f"/image?signature={SECRET}", "/lost": f"/absent?signature={SECRET}",
                         "/foreign": f"ftp://user:{SECRET}@{HOST}/image", "/garbled": f"http://user:{SECRET}@[/"}
            path = self.path.split("?")[0]
            is_allowed = self.headers["Authorization"] in logins or f"signature={SECRET}" in self.path
            self.send_response(302 if path in elsewhere else 404 if path != "/image" else 200 if is_allowed else 401)
            self.send_header("Location", elsewhere.get(path, ""))
            self.end_headers()
            self.wfile.write(CONTENT)

    with http.server.ThreadingHTTPServer((HOST, 0), Handler) as serving:
        threading.Thread(target=serving.serve_forever).start()
        yield f"{HOST}:{serving.server_port}", released
        released.set()
        serving.shutdown()


def said(cluster, *words, status=0):
    done = subprocess.run(list(map(str, cluster.command(*words))), capture_output=True, timeout=PATIENCE)
    text = (done.stdout + done.stderr).decode()
    assert done.returncode == status and SECRET not in text, text
    return text


def assert_nothing_shows(cluster):
    said(cluster, "image", "ls")
    for image in json.loads(said(cluster, "image", "ls", "-o", "json")):
        assert SECRET not in json.dumps(cluster.rest("GET", f"/v1/images/{image['name']}"))
    # The web page shows only what these give.
    for path in "v1/images", "v1/volumes", "v1/jobs", "v1/nodes", "metrics":
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{cluster.url}/{path}") as reply:
            assert SECRET.encode() not in reply.read()
    assert not any(SECRET in process.output() for process in cluster.processes.started)


def assert_nothing_is_stored(cluster):
    cluster.manager.stop()
    with contextlib.closing(sqlite3.connect(cluster.folder / "manager.db")) as store:
        records = str(store.execute("SELECT * FROM records").fetchall())
    assert "images/" in records and SECRET not in records


def test_a_download_uses_the_secret_and_then_forgets_it(cluster, server):
    address, released = server
    urls = {"password": (f"http://user:{SECRET}@{address}/image", f"http://***@{address}/image"),
            "token": (f"http://{SECRET}@{address}/image", f"http://***@{address}/image"),
            "signed": (f"http://{address}/image?v=1&signature={SECRET}", f"http://{address}/image?***"),
            "plain": (f"http://{address}/moved",) * 2}

    def create_all(*flags):
        for name, (url, shown) in urls.items():
            assert json.loads(said(cluster, "image", "create", name, url, "-o", "json", *flags))["url"] == shown
            status, image = cluster.rest("POST", "/v1/images", {"name": name, "url": url})
            assert (status, image["url"], image["token"]) == (200, shown, "")
        for other in f"http://{address}/image?v=2&signature={SECRET}", f"http://user:{SECRET}@{address}/other":
            assert "with other content" in said(cluster, "image", "create", "signed", other, status=1)
        assert_nothing_shows(cluster)

    create_all()
    released.set()
    create_all("--wait")
    assert_nothing_is_stored(cluster)
    cluster.start_all_in_one()
    create_all("--wait")


def test_errors_show_no_secret(cluster, server):
    address, released = server
    released.set()
    login = f"user:{SECRET}@"
    for number, (words, url) in enumerate([
        ("404", f"http://{login}{address}/absent?signature={SECRET}"), ("404", f"http://{address}/lost"),
        ("401", f"http://other:{SECRET}@{address}/image"), ("ftp", f"http://{address}/foreign"),
        ("download", f"http://{address}/garbled"), ("connect", f"http://{login}{HOST}:{free_port()}/image"),
        ("download", f"http://user:{SECRET}/{SECRET}@{address}/image"),
        ("download", f"http://user:{SECRET}?{SECRET}@{address}/image"),
    ]):
        assert words in said(cluster, "image", "create", f"image-{number}", url, "--wait", status=1)
    for url in (f"ftp://{login}{address}/image", f"htp://{address}/image?signature={SECRET}",
                f" http://{login}{address}/image", f"http://{login}{address}/\n"):
        assert "not an http or https URL" in said(cluster, "image", "create", "base", url, status=2)
        status, problem = cluster.rest("POST", "/v1/images", {"name": "base", "url": url})
        assert status == 400 and address in problem["error"] and SECRET not in problem["error"]
    url = f"http://{login}{address}/image"
    said(cluster, "image", "create", "base", url + "\udcff", status=2)
    said(cluster, "image", "create", "base", f"{login}{address}/image", status=1)
    said(cluster, "image", "create", url, "base", status=2)
    said(cluster, "volume", "import", "vol", url, status=1)
    said(cluster, "volume", "create", "vol", "--from", url, status=2)
    said(cluster, "image", "create", "base", "file", url, status=2)
    status, problem = cluster.rest("POST", "/v1/images", f'{{"name": "base", "url": "{url}')
    assert status == 400 and "malformed JSON" in problem["error"] and SECRET not in problem["error"]
    assert_nothing_shows(cluster)
    assert_nothing_is_stored(cluster)


def test_a_storage_class_shows_no_secret(cluster, server):
    address, released = server
    released.set()
    url = f"http://user:{SECRET}@{address}/image?signature={SECRET}"
    driver = Driver(cluster)
    for name, parameters in [("first", dict(backingImageURL=url)), ("second", dict(backingImageURL=url)),
                             ("third", dict(backingImageDataSourceParameters=json.dumps({"url": url})))]:
        assert SECRET not in str(driver.create(name, MIB, backingImage="base", **parameters))
    assert cluster.content("third")[:MIB] == CONTENT
    for parameters in dict(backingImage="other", backingImageURL="s" + url), dict(backingImage=url):
        with fails(INVALID_ARGUMENT, f"://***@{address}/image?***"):
            driver.create("refused", MIB, **parameters)
    with pytest.raises(Exception, match="404") as raised:
        driver.create("failed", MIB, backingImage="other", backingImageURL=url.replace("image", "absent"))
    assert SECRET not in str(raised.value) + str(driver.ListVolumes())
    driver.end()
    assert_nothing_shows(cluster)
    assert_nothing_is_stored(cluster)


def test_what_the_first_release_stored_is_cleared(processes, server):
    earlier = Path(os.environ.get("DROVER_PEERS", "/nonexistent"), "release-1/drover")
    if not earlier.exists():
        pytest.skip("DROVER_PEERS names no folder that holds release-1")
    address, released = server
    released.set()
    cluster = Cluster(processes)
    old = processes.start(earlier, "up", "--data-dir", cluster.folder, "--listen", f"{HOST}:{cluster.port}",
                          port=cluster.port)
    creation = "image", "create", "base", f"http://user:{SECRET}@{address}/image", "--wait"
    said(cluster, *creation)
    said(cluster, "image", "ls", "-o", "json")
    old.stop()
    try:
        cluster.start_all_in_one()
        said(cluster, *creation)
        cluster.cli("volume", "create", "vol", "--backing-image", "base", "--wait")
        assert_nothing_shows(cluster)
        assert_nothing_is_stored(cluster)
    finally:
        cluster.end()
