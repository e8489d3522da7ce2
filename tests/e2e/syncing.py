"""drover-sync's two commands."""

import re

from images import GIB, KIB, MIB
from processes import HOST, SYNC, free_port, run

UNITS = {"B": 1, "KiB": KIB, "MiB": MIB, "GiB": GIB}


def start_receiver(processes, file, *flags, port=None, **options):
    port = port or free_port()
    receiver = processes.start(SYNC, "receive", file, "--listen", f"{HOST}:{port}", *flags, port=port, **options)
    receiver.port = port
    return receiver


def send_command(file, port, *flags):
    return SYNC, "send", file, "--to", f"{HOST}:{port}", *flags


def figure(output, label):
    """The size that stands before `label`, as in "3 MiB on the wire"."""
    number, unit = re.search(rf"([\d.]+) (\w+) {label}", output).groups()
    return float(number) * UNITS[unit]


def transfer(processes, source, target, *flags):
    """Returns the sender's report."""
    receiver = start_receiver(processes, target)
    report = run(*send_command(source, receiver.port, *flags)).stdout
    receiver.ends_with(0)
    return report
