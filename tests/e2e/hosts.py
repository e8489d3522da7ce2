"""A cluster on hosts that are network namespaces, each with an etcd member, a manager, an agent and a small disk."""

import os
import shutil
from pathlib import Path

import pytest

from clusters import DROVER, Cluster
from etcds import Etcd
from processes import ISOLATED, run, wait_until

# Inside the test's own network namespace, which has no way out.
NETWORK = "10.77.0"


class Host:
    def __init__(self, processes, number):
        self.name, self.address = f"node-{number}", f"{NETWORK}.{10 + number}"
        holder = processes.start("unshare", "--net", "sleep", "infinity")
        wait_until(lambda: os.readlink(f"/proc/{holder.pid}/ns/net") != os.readlink("/proc/self/ns/net"))
        self.enter = "nsenter", "--target", holder.pid, "--net"
        run("ip", "link", "add", self.name, "type", "veth", "peer", "name", "eth0", "netns", holder.pid)
        run("ip", "link", "set", self.name, "master", "hosts", "up")
        run(*self.enter, "ip", "-batch", "-",
            input=f"link set lo up\nlink set eth0 up\naddress add {self.address}/24 dev eth0\n")

    def drop_from(self, *addresses):
        """Replaces the list of those whose packets it drops."""
        rules = "".join(f"ip saddr {address} drop;" for address in addresses)
        run(*self.enter, "/usr/sbin/nft", "-f", "-",
            input=f"flush ruleset\ntable ip faults {{ chain in {{ type filter hook input priority 0; {rules} }}; }}\n")


class Hosts(Cluster):
    def __init__(self, processes, mount, count=3, disk="256m"):
        if not ISOLATED or not shutil.which("/usr/sbin/nft"):
            pytest.skip("hosts need root, for network namespaces, and nftables")
        super().__init__(processes)
        run("ip", "-batch", "-",
            input=f"link add hosts type bridge\nlink set hosts up\naddress add {NETWORK}.1/24 dev hosts\n")
        self.hosts = [Host(processes, number) for number in range(1, count + 1)]
        run(DROVER, "certs", "certs", *(f"--host={host.address}" for host in self.hosts))
        self.use_tls(Path("certs/admin").absolute())
        self.node_tls = Path("certs/node").absolute()
        self.etcd = Etcd(processes, [(host.address, host.enter) for host in self.hosts], self.node_tls)
        self.host, self.port = self.hosts[0].address, 9500
        self.url = ",".join(f"https://{host.address}:{self.port}" for host in self.hosts)
        self.managers = {}
        self.folder.mkdir()
        for host in self.hosts:
            mount(self.folder / host.name, "tmpfs", disk)
            self.start_manager_on(host)
            self.agent_commands[host.name] = (
                *host.enter, DROVER, "agent", "--name", host.name, "--data-dir", self.folder / host.name, "--listen",
                f"{host.address}:9600", "--manager", self.url, "--tls-dir", self.node_tls)
        wait_until(lambda: all("is listening" in each.output() for each in self.managers.values()))
        for host in self.hosts:
            self.start_agent(host.name)

    def start_manager_on(self, host):
        self.manager = self.managers[host.name] = self.processes.start(
            *host.enter, DROVER, "manager", "--listen", f"{host.address}:{self.port}", "--tls-dir", self.node_tls,
            "--store", self.etcd.url, "--store-tls-dir", self.node_tls)

    def command(self, *words):
        return super().command("--tls-dir", self.tls, *words)

    def end(self):
        super().end()
        for host in self.hosts:
            run("ip", "link", "delete", host.name)
        run("ip", "link", "delete", "hosts")
