"""A real, private SLURM of one node on loopback.

    from slurm_cluster import slurm, slurm_daemons  # noqa: F401

A test that takes `slurm` runs in its tmp_path, with SLURM_CONF set for the programs that it starts. Mark it `slurm`.
"""

import getpass
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

PACKAGES = {"munged": "munge", "slurmctld": "slurmctld", "slurmd": "slurmd", "sbatch": "slurm-client"}
SEARCH_PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"])
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL"}

CONFIGURATION = """\
ClusterName=private
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,bf_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
KillWait=10
MinJobAge=3600
FirstJobId={first_job}
NodeName=node NodeHostname={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=4000
PartitionName=main Nodes=node Default=YES MaxTime=INFINITE State=UP
"""


def until(condition, what, seconds=180):
    """Waits for `condition()` to be true, and returns it."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.2)
    return value


class Cluster:
    """Its one partition is `main`, with 4 CPUs and 4000 MB."""

    def __init__(self, configuration):
        self.configuration = configuration

    def run(self, *words, check=True):
        environment = os.environ | {"SLURM_CONF": str(self.configuration)}
        done = subprocess.run(
            [str(word) for word in words],
            env=environment,
            capture_output=True,
            text=True,
            timeout=180,
            stdin=subprocess.DEVNULL,
        )
        assert done.returncode == 0 or not check, done.stderr
        return done

    def field(self, job, name):
        """One of squeue's --Format fields, for the job or for each task of an array."""
        return self.run("squeue", "-h", "-r", "-t", "all", "-j", job, "-O", f"{name}:").stdout.splitlines()

    def wait(self, job):
        """Waits for a job to end, through any requeueing, and returns its state or those of its tasks."""
        until(lambda: set(self.field(job, "State")) <= ENDED, f"job {job} to end")
        return self.field(job, "State")

    def warn(self, job):
        """Sends the batch script the signal that SLURM sends ahead of the time limit."""
        self.run("scancel", "--batch", "--signal=USR1", job)

    def cancel_all(self):
        self.run("scancel", "--partition=main")
        until(lambda: not self.run("squeue", "-h").stdout, "the queue to empty")


def _free_ports(count):
    with ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [listener.getsockname()[1] for listener in listeners]


def _stop(daemon):
    daemon.terminate()
    try:
        daemon.wait(20)
    except subprocess.TimeoutExpired:
        daemon.kill()
        daemon.wait()


@pytest.fixture(scope="module")
def slurm_daemons():
    if missing := [package for program, package in PACKAGES.items() if not shutil.which(program, path=SEARCH_PATH)]:
        pytest.skip(f"needs the system packages {', '.join(missing)}")
    with ExitStack() as stack:
        # A socket's path must be short, which pytest's folders are not.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").write_bytes(secrets.token_bytes(128))
        (folder / "munge.key").chmod(0o600)
        cluster = Cluster(folder / "slurm.conf")
        host, user = socket.gethostname().split(".")[0], getpass.getuser()
        # MPICH names its shared memory by job number, and a killed job of an earlier cluster may have left some.
        first_job = 1 + secrets.randbelow(10**7)
        text = CONFIGURATION.format(host=host, user=user, ports=_free_ports(2), folder=folder, first_job=first_job)
        cluster.configuration.write_text(text)
        daemons = {}

        def start(program, *words):
            log = stack.enter_context(open(folder / f"{program}.out", "w"))
            daemons[program] = subprocess.Popen(
                [shutil.which(program, path=SEARCH_PATH), *words],
                env=os.environ | {"SLURM_CONF": str(cluster.configuration)},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
            stack.callback(_stop, daemons[program])

        def running():
            for program, daemon in daemons.items():
                assert daemon.poll() is None, (folder / f"{program}.out").read_text()
            return True

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "--force", *(f"--{option}={folder}/munge.{end}" for option, end in files.items()))
        until(lambda: running() and (folder / "munge.socket").exists(), "munged")
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "node")
        until(lambda: running() and cluster.run("sinfo", "-h", "-o", "%t", check=False).stdout == "idle\n", "the node")
        yield cluster


@pytest.fixture
def slurm(slurm_daemons, tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "SBATCH_", "SQUEUE_", "SCANCEL_")):
            monkeypatch.delenv(name)
    monkeypatch.setenv("SLURM_CONF", str(slurm_daemons.configuration))
    monkeypatch.chdir(tmp_path)
    yield slurm_daemons
    slurm_daemons.cancel_all()
