"""The Debian packages, installed by dpkg on a throwaway copy of this machine, which lacks the checkout."""

import configparser
import os
import re
import shutil
from pathlib import Path

import pytest

from clusters import spare_port
from images import assert_same, make_mixed_image
from manual import commands_in
from processes import BIN, HOST, ISOLATED, ROOT, run
from syncing import start_receiver

PROGRAMS = "drover", "drover-csi", "drover-engine", "drover-sync"
PATH = "PATH=/usr/sbin:/usr/bin"

pytestmark = pytest.mark.skipif(bool(os.environ.get("DROVER_SANITIZE")), reason="sanitized programs are not packaged")


class Machine:
    def __init__(self, root):
        self.root = root

    def command(self, script, user="root"):
        return ("/usr/sbin/chroot", f"--userspec={user}", self.root, "env", "-i", "-C", "/srv", PATH, "bash", "-ec",
                script)

    def sh(self, script, user="root", status=0):
        return run(*self.command(script, user), status=status).stdout

    def start_unit(self, processes, name, port, **settings):
        """Runs the unit's command line as its user, as systemd would."""
        unit = configparser.RawConfigParser()
        unit.read(self.root / f"usr/lib/systemd/system/{name}.service")
        service = unit["Service"]
        variables = [service.get("Environment", ""), *(f"{key}='{value}'" for key, value in settings.items())]
        script = f"export {' '.join(variables).replace('%l', 'here')}; exec {service['ExecStart']}"
        return processes.start(*self.command(script, service["User"]), port=port)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    if not ISOLATED or "overlay" not in Path("/proc/filesystems").read_text():
        pytest.skip("a copy of the machine needs root, a private mount table and overlayfs")
    home = tmp_path_factory.mktemp("machine")
    root = home / "root"
    run("mount", "-t", "tmpfs", "changes", home)
    try:
        for folder in "upper", "work", "root":
            (home / folder).mkdir()
        run("mount", "-t", "overlay", "copy", "-o", f"lowerdir=/,upperdir={home}/upper,workdir={home}/work", root)
        for folder in "dev", "proc":
            run("mount", "--bind", f"/{folder}", root / folder)
        for folder in dict.fromkeys(("/srv", "/tmp", "/run", BIN.parent, ROOT)):
            if Path(f"{root}{folder}").exists():
                run("mount", "-t", "tmpfs", "empty", f"{root}{folder}")
        run("cpack", "--config", BIN.parent / "CPackConfig.cmake", "-B", root / "srv/packages")
        copy = Machine(root)
        copy.sh("dpkg --path-include='*' --install packages/*.deb")
        yield copy
    finally:
        run("umount", "--lazy", home)  # --recursive stumbles over a mount that another hides


def test_every_library_that_is_loaded_comes_from_a_dependency(machine):
    depends = re.findall(r"(?:^|, )([^ ,]+)", machine.sh("dpkg-query -W -f '${Depends}' drover"))
    rows = machine.sh("dpkg-query -W -f '${Package} ${Provides}\\n'").splitlines()
    provider = {name: row.split()[0] for row in rows for name in re.findall(r"[^ ,]+", row)[1:]}
    depends = [provider.get(name, name) if name.startswith("lib") else name for name in depends]
    shipped = machine.sh(f"dpkg --listfiles {' '.join(depends)}")
    image = (ROOT / "deploy/Containerfile").read_text().split()
    needed = re.findall(r"NEEDED\s+(\S+)", machine.sh("objdump -p /usr/bin/drover*"))
    assert "libnl-3.so.200" in needed and not [name for name in needed if f"/{name}\n" not in shipped]
    assert not [name for name in depends if name.startswith("lib") and name not in image]


def test_the_readme_runs_without_root_or_the_checkout(machine):
    assert not machine.sh(f"ls -A {ROOT} 2>/dev/null || true")
    assert "Images are identical." in machine.sh(commands_in(ROOT / "README.md", "drover up"), "nobody")


def test_the_units_are_sound_and_their_commands_make_a_cluster(machine, processes):
    machine.sh("systemd-analyze verify --man=false /usr/lib/systemd/system/drover*.service 2>&1 | (! grep -i drover)")
    address, agent = f"{HOST}:{spare_port()}", spare_port()
    port, drover = int(address.split(":")[1]), f"drover --manager {address}"
    daemons = [machine.start_unit(processes, "drover-manager", port, DROVER_MANAGER_FLAGS=f"--listen {address}"),
               machine.start_unit(processes, "drover-agent", agent, DROVER_MANAGER=address,
                                  DROVER_AGENT_FLAGS=f"--listen {HOST}:{agent} --stop-volumes")]
    assert machine.sh(f"{drover} volume create db --size 1M --replicas 1 --wait; {drover} volume attach db", "nobody")
    assert "/var/lib/drover/node/replicas/db-" in machine.sh(f"{drover} volume get db")
    for daemon in daemons:
        daemon.stop()
    whole = machine.start_unit(processes, "drover", port, DROVER_UP_FLAGS=f"--listen {address}")
    assert machine.sh(f"{drover} node ls").count("ready") == 3
    whole.stop()


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_manual_page_has_every_flag_and_command(machine, program):
    page = machine.sh(f"MANWIDTH=200 man --warnings {program} 2>warnings; test ! -s warnings")
    words = re.findall(r"^  (?:-\w,)?([-a-z]+)(?:[ ,]|$)", machine.sh(f"{program} --help"), re.MULTILINE)
    assert "--tls-dir" in words and not [word for word in words if word not in page]


def test_bash_completes_commands_flags_choices_and_volumes(machine, cluster):
    for name in "db", "data", "logs":
        cluster.cli("volume", "create", name, "--size", "1M")

    def offered(line):
        return machine.sh(f"""
            export DROVER_MANAGER={cluster.url}
            set +e; source /usr/share/bash-completion/bash_completion; __load_completion drover
            COMP_LINE='{line}' COMP_POINT={len(line)} COMP_WORDS=({line}{"''" * line.endswith(" ")})
            COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1)); _drover; echo "${{COMPREPLY[@]}}" """).split()

    assert offered("drover vol") == ["volume"]
    assert offered("drover -o json volume e") == ["events", "expand", "export"]
    assert offered("drover volume clone db copy --m") == ["--manager", "--mode", "--manual-flatten"]
    assert offered("drover volume clone --mode l") == ["linked", "lazy"]
    assert offered("drover volume clone d") == ["data", "db"]
    assert offered("drover snapshot ls ") == ["data", "db", "logs"]
    assert offered("drover volume clone db ") == offered("drover volume export db ") == []
    assert offered("drover-engine snapshot pu") == ["purge", "purge-status"]


def test_an_outside_program_links_the_library(machine, processes):
    shutil.copytree(ROOT / "tests/outside", machine.root / "srv/outside")
    machine.sh("cmake -S outside -B outside/build -G Ninja && cmake --build outside/build")
    source = make_mixed_image(machine.root / "srv/source")
    receiver = start_receiver(processes, "copy")
    assert machine.sh(f"outside/build/send-file source {HOST}:{receiver.port}").startswith("sent ")
    receiver.ends_with(0)
    assert_same("copy", source)


def test_a_purge_leaves_the_data(machine):
    machine.sh("touch /var/lib/drover/precious; dpkg --purge drover; test -e /var/lib/drover/precious")
    machine.sh("command -v drover", status=1)
    machine.sh("dpkg --path-include='*' --install packages/drover_*.deb")


def test_cmake_installs_under_any_prefix():
    run("cmake", "--install", BIN.parent, "--prefix", "some where")
    assert sorted(os.listdir("some where/bin")) == list(PROGRAMS)
    assert run("some where/bin/drover", "--version").stdout.startswith("drover ")
