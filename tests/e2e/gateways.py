"""Ceph's S3 gateway, and rclone as an independent client of it."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from images import survey
from processes import HOST, ISOLATED, PATIENCE, ROOT, free_port, wait_until

KEYS = {"AWS_ACCESS_KEY_ID": "DROVERTESTKEY", "AWS_SECRET_ACCESS_KEY": "a/secret+that-must-never-show"}
BUCKET = "backups"


def without_s3_settings():
    """Nor with the home folder, where AWS's credentials may be."""
    kept = {name: value for name, value in os.environ.items() if not name.upper().startswith(("AWS_", "RCLONE_"))}
    return kept | {"HOME": os.getcwd()}


class Gateway:
    def __init__(self, processes, home):
        if not ISOLATED or not all(map(shutil.which, ("radosgw", "ceph-mon", "ceph-osd", "rclone"))):
            pytest.skip("the gateway needs radosgw, ceph-mon, ceph-osd, rclone, and root for a private network")
        self.processes, self.home, self.port = processes, Path(home), free_port()
        self.endpoint = f"http://{HOST}:{self.port}"
        cluster = processes.start(ROOT / "tests/s3-gateway", "cluster", home, self.port, env={**os.environ, **KEYS})
        wait_until(lambda: (self.home / "ready").exists() or cluster.poll() is not None, "Ceph")
        assert cluster.poll() is None, cluster.output()
        self.start()
        self.rclone("mkdir", f"gateway:{BUCKET}")

    def start(self):
        self.process = self.processes.start(ROOT / "tests/s3-gateway", "serve", self.home, self.port, port=self.port)

    def rclone(self, *words, content=None):
        remote = dict(TYPE="s3", PROVIDER="Ceph", ENDPOINT=self.endpoint, ACCESS_KEY_ID=KEYS["AWS_ACCESS_KEY_ID"],
                      SECRET_ACCESS_KEY=KEYS["AWS_SECRET_ACCESS_KEY"])
        variables = without_s3_settings() | {f"RCLONE_CONFIG_GATEWAY_{key}": value for key, value in remote.items()}
        return subprocess.run(["rclone", "--config", "/dev/null", *words], env=variables, input=content, check=True,
                              stdout=subprocess.PIPE, timeout=PATIENCE).stdout


class BucketPath:
    """What a target in the bucket holds."""

    def __init__(self, gateway, path):
        self.gateway, self.remote = gateway, f"gateway:{BUCKET}/{path}"
        self.flags = f"s3://{BUCKET}@us-east-1/{path}", "--endpoint", gateway.endpoint

    def versions(self, folder):
        lines = self.gateway.rclone("lsf", "-R", "--fast-list", "--files-only", "--use-server-modtime", "--format",
                                    "pt", f"{self.remote}/{folder}").decode().splitlines()
        return {f"{folder}/{key}": time for key, time in (line.split(";") for line in lines)}

    def read(self, key):
        return self.gateway.rclone("cat", f"{self.remote}/{key}")

    def write(self, key, content):
        self.gateway.rclone("rcat", f"{self.remote}/{key}", content=content)

    def remove(self, key):
        self.gateway.rclone("deletefile", f"{self.remote}/{key}")


class Folder:
    """The same for a folder."""

    def __init__(self, path):
        self.path = Path(path).absolute()
        self.flags = (f"file://{self.path}",)

    def versions(self, folder):
        return {str(file.relative_to(self.path)): status.st_mtime_ns
                for file, status in survey(self.path / folder, "**/*", os.stat).items() if ".draft-" not in file.name}

    def read(self, key):
        return (self.path / key).read_bytes()

    def write(self, key, content):
        (self.path / key).parent.mkdir(parents=True, exist_ok=True)
        (self.path / key).write_bytes(content)

    def remove(self, key):
        (self.path / key).unlink()
