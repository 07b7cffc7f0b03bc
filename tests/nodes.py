"""Three nodes on one machine: namespaces, each with its own name, address and shared memory, joined by a bridge.

    from nodes import nodes  # noqa: F401

The nodes share the file system, as a cluster's do. Their network has no route to any other.
"""

import json
import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, suppress

import pytest
from support import BIN

IP = shutil.which("ip", path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]))
NUMBERS = (1, 2, 3)

# Stands in for rsh: it takes an address, and then a command line.
REMOTE_SHELL = """\
#!/bin/sh
number=${{1##*.}}
shift
exec {ip} netns exec {prefix}-$number unshare --uts --ipc sh -c \\
    "hostname node$number && mount -t tmpfs shm /dev/shm && exec $*"
"""


def _ip(*words):
    return subprocess.run([IP, *map(str, words)], capture_output=True, text=True, check=True).stdout


def _address(number):
    return f"10.77.0.{number}"


class Nodes:
    def __init__(self, prefix, shell):
        self._prefix, self._shell = prefix, shell

    def launcher(self, *ranks):
        """The words of an mpirun on node 1, which starts ranks[0] ranks there, ranks[1] on node 2, and so on."""
        hosts = ",".join(f"{_address(number)}:{count}" for number, count in enumerate(ranks, 1))
        remote = "-launcher", "rsh", "-launcher-exec", self._shell, "-iface", "eth0", "-hosts", hosts
        return [IP, "netns", "exec", f"{self._prefix}-1", BIN / "mpirun", *remote, "-n", sum(ranks)]

    def bytes_received(self, number):
        (link,) = json.loads(_ip("-n", f"{self._prefix}-{number}", "-json", "-stats", "link", "show", "eth0"))
        return link["stats64"]["rx"]["bytes"]

    def crash(self, number):
        """Kills every process of a node."""
        for pid in _ip("netns", "pids", f"{self._prefix}-{number}").split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)


@pytest.fixture
def nodes(tmp_path_factory):
    if IP is None:
        pytest.skip("needs the system package iproute2")
    prefix, shell = f"hydra-{os.getpid()}", tmp_path_factory.mktemp("nodes") / "rsh"
    shell.write_text(REMOTE_SHELL.format(ip=IP, prefix=prefix))
    shell.chmod(0o700)
    cluster, switch = Nodes(prefix, shell), f"{prefix}-switch"
    with ExitStack() as stack:
        try:
            _ip("netns", "add", switch)
        except subprocess.CalledProcessError as error:
            pytest.skip(f"needs the right to make network namespaces: {error.stderr.strip()}")
        stack.callback(_ip, "netns", "delete", switch)
        _ip("-n", switch, "link", "add", "name", "hub", "up", "type", "bridge")
        for number in NUMBERS:
            node, port = f"{prefix}-{number}", f"port{number}"
            _ip("netns", "add", node)
            stack.callback(_ip, "netns", "delete", node)
            stack.callback(cluster.crash, number)
            _ip("-n", switch, "link", "add", "name", port, "type", "veth", "peer", "name", "eth0", "netns", node)
            _ip("-n", switch, "link", "set", "dev", port, "master", "hub", "up")
            _ip("-n", node, "address", "add", f"{_address(number)}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                _ip("-n", node, "link", "set", "dev", device, "up")
        yield cluster
