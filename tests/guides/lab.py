"""The hosts that the guides speak of, each in namespaces of its own, with no way out to any real network."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
PROGRAMS = ["modbus-s", "server-gw", "client-gw"]
HOSTS = {"plant": "10.0.0.1", "control": "10.0.0.50", "laptop": "10.0.0.60", "north": "10.0.0.71", "south": "10.0.0.72"}
PLCS = {"plant": ["192.168.1.55", "192.168.1.56"], "north": ["192.168.1.55"], "south": ["192.168.1.55"]}
ENVIRONMENT = {
    "PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
    "HOME": "/home",
    "USER": "root",
    "LANG": "C.UTF-8",
}

# Gives a host its own /etc, logs and home folder, and the programs. It then waits, and so keeps the namespaces.
SET_UP = """
mkdir -p "$DIR"/etc "$DIR"/work "$DIR"/log "$DIR"/home
mount -t overlay overlay -o "lowerdir=/etc,upperdir=$DIR/etc,workdir=$DIR/work" /etc
rm -rf /etc/modbus-s
mount --bind "$DIR/log" /var/log
mount --bind "$DIR/home" /home
mount --bind "$DIR/../bin" /usr/local/bin
mount -t tmpfs tmpfs /run
ip link set lo up
echo ready
exec sleep infinity
"""


def run_isolated(arguments: list[str]) -> bool:
    """Runs this program again in new namespaces. When it ends, the kernel ends all that it has started."""
    flags = ["--net", "--mount", "--pid", "--fork", "--mount-proc", "--kill-child"]
    with tempfile.TemporaryDirectory() as folder:
        command = ["unshare", *flags, sys.executable, sys.argv[0], "--inside", folder, *arguments]
        # LAB_PID names a process through which the namespaces can be entered from outside.
        return subprocess.run(["sh", "-c", 'LAB_PID=$$ exec "$@"', "sh", *command]).returncode == 0


class Lab:
    """Five hosts on one switch. A simulated PLC stands behind each site, and an HMI's address on `control`."""

    def __init__(self, folder: Path, programs: Path) -> None:
        is_isolated = os.getpid() == 1 and [name for _, name in socket.if_nameindex()] == ["lo"]
        assert is_isolated, "a lab is made only inside `run_isolated`"
        self.folder = folder
        self.holders: dict[str, subprocess.Popen[bytes]] = {}
        self.working_folders = dict.fromkeys(HOSTS, "/home")
        subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=755", "tmpfs", folder], check=True)
        shutil.copytree(HERE / "bin", folder / "bin")
        shutil.copy(ROOT / "deploy/debian/postinst", folder / "bin")
        for name in PROGRAMS:
            shutil.copy(programs / name, folder / "bin")
        subprocess.run("ip link add switch up type bridge", shell=True, check=True)
        for host in HOSTS:
            self.start(host)

    def start(self, host: str) -> None:
        command = ["unshare", "--net", "--mount", "sh", "-ec", SET_UP]
        environment = ENVIRONMENT | {"DIR": str(self.folder / host)}
        holder = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE)
        assert holder.stdout and holder.stdout.readline() == b"ready\n", f"host {host} cannot be made"
        self.holders[host] = holder
        (self.folder / "bin" / HOSTS[host]).symlink_to(f"/proc/{holder.pid}/root")
        plug = f"ip link add name {host} up master switch type veth peer name eth0 netns {holder.pid}"
        subprocess.run(plug, shell=True, check=True)
        script = f"ip link set eth0 up; ip address add {HOSTS[host]}/24 dev eth0; ip address add 192.168.1.20 dev lo"
        script += (
            f"; echo '{HOSTS['control']} control.example.net' > /tmp/hosts.$$; mount --bind /tmp/hosts.$$ /etc/hosts"
        )
        script += "; rm /tmp/hosts.$$"
        for address in PLCS.get(host, []):
            script += f"; ip address add {address} dev lo; plc on {address}"
        status, output = self.run(host, f"set -e; {script}")
        assert status == 0, output

    def enter(self, host: str) -> list[str]:
        """Returns the words that run a program on a host."""
        return ["nsenter", "--target", str(self.holders[host].pid), "--net", "--mount"]

    def run(self, host: str, command: str, answers: str = "") -> tuple[int, str]:
        """Runs a shell command on a host. Returns its exit status and all that it printed."""
        script = f'cd "{self.working_folders[host]}"; trap "pwd > /run/folder" EXIT; {command}'
        done = subprocess.run(
            [*self.enter(host), "bash", "-c", script],
            env=ENVIRONMENT,
            input=answers,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=120,
        )
        self.working_folders[host] = Path(f"/proc/{self.holders[host].pid}/root/run/folder").read_text().strip()
        return done.returncode, done.stdout
