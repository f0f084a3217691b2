"""A primary with a standby that lags, and machines whose network can be cut."""

import contextlib
import os
import subprocess
import uuid

import pytest

from tests.support.link import Link
from tests.support.postgres import Postgres
from tests.support.processes import system_program, until


class Replicated:
    """Two servers. The standby gets the primary's log through ``replication``, a `Link`."""

    def __init__(self, *, lag=0.0, address=None):
        self._lag, self._address = lag, address

    def __enter__(self):
        with contextlib.ExitStack() as stack:
            self.primary = stack.enter_context(Postgres(address=self._address))
            self.replication = stack.enter_context(Link(self.primary.port))
            self.standby = stack.enter_context(
                Postgres(standby_of=self.primary, via=self.replication.port, address=self._address)
            )
            self._begin_to_lag()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def url_of_both(self, url):
        """``url`` with both hosts, the standby first, and without ``target_session_attrs``."""
        host = self._address or "127.0.0.1"
        hosts = f"{host}:{self.standby.port},{host}:{self.primary.port}"
        return url.replace(f"127.0.0.1:{self.primary.port}", hosts)

    def catch_up(self):
        """Wait until the standby has all that is committed now."""
        ((place,),) = self.primary.sql("SELECT pg_current_wal_lsn()")
        until(lambda: self.standby.sql(f"SELECT pg_last_wal_replay_lsn() >= '{place}'")[0][0])

    def crash(self):
        """Kill the primary. What the standby has not yet received is lost."""
        self.replication.cut()
        self.primary.stop("immediate")

    def promote(self):
        self.standby.promote()
        self.swap_roles()

    def swap_roles(self):
        self.primary, self.standby = self.standby, self.primary

    def rebuild_standby(self):
        self.replication.target = self.primary.port
        self.replication.lag = 0.0  # a login takes several round trips
        self.replication.mend()
        self.standby.follow(self.primary, self.replication.port)
        self._begin_to_lag()

    def _begin_to_lag(self):
        until(
            lambda: self.primary.sql("SELECT 1 FROM pg_stat_replication WHERE state = 'streaming'")
        )
        self.replication.lag = self._lag


class Network:
    """Machines, as network namespaces on one bridge, that reach nothing but this host.

    It needs root. A test without it is skipped. The addresses are from the range that RFC 2544
    keeps for benchmarks.
    """

    def __init__(self, machines):
        self._ip, self._bridge = system_program("ip"), f"wt{uuid.uuid4().hex[:8]}"
        self._names = [f"{self._bridge}-{number}" for number in range(machines)]
        routes = subprocess.check_output([self._ip, "route"], text=True)
        subnets = (f"198.18.{(os.getpid() + step) % 250}" for step in range(250))
        self._subnet = next(subnet for subnet in subnets if f"{subnet}." not in routes)
        self.address = f"{self._subnet}.1"
        """This host's, as the machines see it."""

    def __enter__(self):
        try:
            self._build()
        except subprocess.CalledProcessError as error:
            self.__exit__()
            pytest.skip(f"Network namespaces cannot be made here: {error.stderr.strip()}")
        return self

    def _build(self):
        self._run(f"link add {self._bridge} type bridge")
        self._run(f"address add {self.address}/24 dev {self._bridge}")
        self._run(f"link set {self._bridge} up")
        for number, name in enumerate(self._names, start=2):
            self._run(f"netns add {name}")
            self._run(f"link add {name} type veth peer name eth0 netns {name}")
            self._run(f"link set {name} master {self._bridge} up")
            self._run(f"-n {name} address add {self._subnet}.{number}/24 dev eth0")
            self._run(f"-n {name} link set eth0 up")

    def __exit__(self, *_):
        for name in self._names:
            self._run(f"link delete {name}", check=False)
            self._run(f"netns delete {name}", check=False)
        self._run(f"link delete {self._bridge}", check=False)

    def _run(self, words, check=True):
        subprocess.run([self._ip, *words.split()], check=check, capture_output=True, text=True)

    def on(self, machine):
        """The words that run a command on a machine, with its own host name and process ids."""
        name = self._names[machine]
        own = ["unshare", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
        named = ["sh", "-c", f'hostname machine-{machine} && exec "$@"', "sh"]
        return [self._ip, "netns", "exec", name, *own, *named]

    @contextlib.contextmanager
    def partition(self, *machines):
        """Drop all packets to and from these machines, and tell neither end."""
        for machine in machines:
            self._run(f"link set {self._names[machine]} nomaster")
        try:
            yield
        finally:
            for machine in machines:
                self._run(f"link set {self._names[machine]} master {self._bridge}")
