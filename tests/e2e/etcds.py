"""A real etcd cluster."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from processes import HOST, PATIENCE, free_port, wait_until


class Etcd:
    """`places` has a pair for each member: its address, and the words that run a program there."""

    def __init__(self, processes, places=((HOST, ()),) * 3, tls=None, fsync=False, flags=()):
        if not shutil.which("etcd") or not shutil.which("etcdctl"):
            pytest.skip("etcd and etcdctl are not installed")
        self.processes, self.places, self.tls = processes, places, tls
        # Tests only kill processes, and with fsync a stall of the disk would end every lease.
        self.flags = flags if fsync else (*flags, "--unsafe-no-fsync")
        self.ports = [free_port() + 2 for _ in places]
        self.addresses = [f"{host}:{port}" for (host, _), port in zip(places, self.ports)]
        self.url = "etcd://" + ",".join(self.addresses)
        self.scheme = "https" if tls else "http"
        self.members = {}
        for index in range(len(places)):
            self.start(index)
        wait_until(lambda: self.ctl("get", "nothing") is not None, "etcd")

    def start(self, index):
        peers = [f"http://{host}:{port + 10000}" for (host, _), port in zip(self.places, self.ports)]
        clients = f"{self.scheme}://{self.addresses[index]}"
        secure = () if not self.tls else ("--client-cert-auth", f"--trusted-ca-file={self.tls}/ca.crt",
                                          f"--cert-file={self.tls}/tls.crt", f"--key-file={self.tls}/tls.key")
        self.members[index] = self.processes.start(
            *self.places[index][1], "etcd", f"--name=m{index}", f"--data-dir={Path(f'etcd-{index}').absolute()}",
            f"--listen-client-urls={clients}", f"--advertise-client-urls={clients}", "--pre-vote",
            f"--listen-peer-urls={peers[index]}", f"--initial-advertise-peer-urls={peers[index]}",
            "--initial-cluster=" + ",".join(f"m{number}={url}" for number, url in enumerate(peers)), *secure,
            *self.flags, env={"PATH": os.environ["PATH"]})

    def variables(self):
        """For etcdctl."""
        files = dict(CACERT="ca.crt", CERT="tls.crt", KEY="tls.key") if self.tls else {}
        return {"PATH": os.environ["PATH"], **{f"ETCDCTL_{key}": f"{self.tls}/{name}" for key, name in files.items()},
                "ETCDCTL_ENDPOINTS": ",".join(f"{self.scheme}://{each}" for each in self.addresses)}

    def ctl(self, *words):
        """Nothing if it fails."""
        done = subprocess.run(["etcdctl", *words], env=self.variables(), capture_output=True, text=True,
                              timeout=PATIENCE)
        return done.stdout.strip() if done.returncode == 0 else None

    def leader(self):
        return self.ctl("get", "--print-value-only", "/drover/leader")
