"""A Slurm of one node, from Debian's munge, slurmctld, slurmd and slurm-client. It needs root."""

import contextlib
import os
import socket
import subprocess
from pathlib import Path

from tests.support.postgres import free_port
from tests.support.processes import system_program, until

_MUNGE_FILES = ("socket", "key-file", "pid-file", "seed-file")


@contextlib.contextmanager
def slurm(folder, *, cpus, megabytes):
    """Yields a function that runs a line of shell against the cluster, and returns its output."""
    host, file = socket.gethostname().partition(".")[0], Path(folder, "slurm.conf")
    file.write_text(
        f"""ClusterName=one
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmdPort={free_port()}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=requeue_delay=1
SlurmdParameters=config_overrides
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs={cpus} RealMemory={megabytes}
PartitionName=all Nodes=ALL Default=YES
"""
    )

    def shell(line):
        environment = {**os.environ, "SLURM_CONF": str(file)}
        done = subprocess.run(line, shell=True, env=environment, capture_output=True, text=True)
        return done.stdout.strip()

    Path(folder, "munge.key-file").touch(mode=0o600)
    Path(folder, "munge.key-file").write_bytes(os.urandom(128))
    files = [f"--{name}={folder}/munge.{name}" for name in _MUNGE_FILES]
    daemons = []

    def start(name, *flags):
        with Path(folder, f"{name}.log").open("w") as log:
            daemons.append(subprocess.Popen([system_program(name), *flags], stdout=log, stderr=log))

    try:
        start("munged", "--foreground", "--force", *files)
        until(Path(folder, "munge.socket").exists)
        start("slurmctld", "-D", "-f", file)
        start("slurmd", "-D", "-f", file)
        until(lambda: shell("sinfo --noheader --format=%t") == "idle")
        yield shell
    finally:
        shell("scancel --partition=all")
        for daemon in reversed(daemons):
            daemon.terminate()
            daemon.wait()
