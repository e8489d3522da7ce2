"""What goes wrong on one of the hosts, for as long as a `with` lasts."""

import contextlib
import os
import signal
import subprocess
import time

from clusters import engine_processes, kill
from hosts import NETWORK

FAULTS = int(os.environ.get("DROVER_FAULTS", 10))
SEED = int(os.environ.get("DROVER_FIRST_SEED", 1))
# Longer than it takes to give up a node, a leader or a replica, and shorter.
SPELLS = 0.3, 1, 1, 3, 9


@contextlib.contextmanager
def fault(cluster, rng, kind, host):
    index, others = cluster.hosts.index(host), [each for each in cluster.hosts if each is not host]
    parts = {"manager": cluster.managers[host.name], "agent": cluster.agents[host.name],
             "etcd": cluster.etcd.members[index]}
    pids = {name: [part.pid] for name, part in parts.items()}
    pids["data plane"] = list(engine_processes(cluster.folder / host.name))
    pids["host"] = [pid for each in pids.values() for pid in each]
    victim = rng.choice([*sorted(pids), "data plane", "data plane"]) if kind in ("kill", "pause") else "host"
    print(f"{time.strftime('%T')} fault: {kind}, {victim}, {host.name}")
    ballast = cluster.folder / host.name / "ballast"
    if kind in ("kill", "pause"):
        kill(*pids[victim], how=signal.SIGKILL if kind == "kill" else signal.SIGSTOP)
    elif kind == "full disk":
        subprocess.run(["dd", "if=/dev/zero", f"of={ballast}", "bs=1M", "count=512"], capture_output=True)
    elif kind == "cut off":
        host.drop_from(f"{NETWORK}.1", *(each.address for each in others))
    else:
        host.drop_from(*(each.address for each in others[:2 if kind == "partition" else 1]))
        for each in others if kind == "partition" else ():
            each.drop_from(host.address)
    try:
        yield
    finally:
        ballast.unlink(missing_ok=True)
        if kind == "pause":
            kill(*pids[victim], how=signal.SIGCONT)
        for each in cluster.hosts if kind in ("partition", "one way", "cut off") else ():
            each.drop_from()
        if kind == "kill" and victim in ("etcd", "host"):
            cluster.etcd.start(index)
        if kind == "kill" and victim in ("agent", "host"):
            cluster.agents[host.name] = cluster.processes.start(*cluster.agent_commands[host.name])
        restart_managers(cluster)


def restart_managers(cluster):
    """As a service manager would: one that starts while etcd has no quorum exits."""
    for host in cluster.hosts:
        if cluster.managers[host.name].poll() is not None:
            cluster.start_manager_on(host)
