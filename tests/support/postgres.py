"""A real PostgreSQL on a loopback port, with a password, that can be restarted; and its pooler."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import tempfile
import uuid
from pathlib import Path

import psutil

from tests.support.processes import system_program, until

PASSWORD = "s3cr3t-Pw"
UNPRIVILEGED = "nobody" if os.geteuid() == 0 else None  # neither server runs as root


def _server_programs():
    """The folder of initdb and its like, which Debian keeps off the PATH."""
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    return Path(installed[-1] if installed else system_program("initdb")).resolve().parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Postgres:
    """A server of its own, for the length of a ``with`` block.

    Args:
        fsync: Wait for the disk, as a benchmark's server must. Restarts need no such.
        standby_of: Begin as a copy of that server, and follow it.
        via: The loopback port through which a standby reaches its primary, such as a `Link`'s.
        address: One more to listen on, for clients in that /16 network.
        environment: Variables for the server, such as its locale.
    """

    def __init__(self, *, fsync=False, standby_of=None, via=None, address=None, environment=None):
        self._programs, self._fsync = _server_programs(), fsync
        self._primary, self._via, self._address = standby_of, via, address
        self._environment = {**os.environ, **(environment or {})}
        self.port = free_port()

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="windtune-postgres-"))
        self._data, self.socket_folder = self._folder / "data", str(self._folder)
        (password := self._folder / "password").write_text(PASSWORD)
        for path in (self._folder, password) if UNPRIVILEGED else ():
            shutil.chown(path, UNPRIVILEGED)
        if self._primary:
            self.follow(self._primary, self._via)
            return self
        login = ["-U", "wind", "--pwfile", password, "--auth", "scram-sha-256"]
        self._run("initdb", *login, "--encoding", "UTF8", "--no-locale", "--no-sync")
        if self._address:
            with (self._data / "pg_hba.conf").open("a") as rules:
                print(f"host all all {self._address}/16 scram-sha-256", file=rules)
        self.start()
        return self

    def follow(self, primary, via=None):
        """Start anew as a standby of ``primary``. This server must not be running."""
        shutil.rmtree(self._data, ignore_errors=True)
        self._run("pg_basebackup", "-d", primary.url(), "-R", "-c", "fast", "--no-sync")
        settings = self._data / "postgresql.auto.conf"
        settings.write_text(
            settings.read_text().replace(f"port={primary.port}", f"port={via or primary.port}")
        )
        self.start()

    def promote(self):
        self._control("promote")

    def __exit__(self, *_):
        self._control("stop", "-m", "immediate", check=False)
        shutil.rmtree(self._folder)

    def _run(self, program, *words, check=True):
        command = [self._programs / program, "-D", self._data, *words]
        options = {"user": UNPRIVILEGED, "cwd": "/", "env": self._environment}
        subprocess.run(command, check=check, stdout=subprocess.DEVNULL, **options)

    def _control(self, *words, check=True):
        self._run("pg_ctl", "-w", "-l", self._data / "log", *words, check=check)

    def start(self):
        hosts = ",".join(filter(None, ["127.0.0.1", self._address]))
        flags = f"-h {hosts} -p {self.port} -k {self.socket_folder} -c fsync={self._fsync}"
        self._control("start", "-o", flags)

    def stop(self, mode="fast"):
        self._control("stop", "-m", mode)

    def process(self):
        return psutil.Process(int((self._data / "postmaster.pid").read_text().split()[0]))

    def url(self, database="postgres"):
        return f"postgresql://wind:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def sql(self, statement, url=None):
        import psycopg2

        connection = psycopg2.connect(url or self.url())
        try:
            connection.autocommit = True
            cursor = connection.cursor()
            cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None
        finally:
            connection.close()

    def dump(self, url):
        """The database as plain SQL statements, which `sql` can run."""
        flags = ["--no-owner", "--no-privileges", "--rows-per-insert=1000"]
        text = subprocess.check_output([self._programs / "pg_dump", *flags, url], text=True)
        return re.sub(r"(?m)^(--.*|\\(un)?restrict .*|)\n", "", text)

    def new_database(self):
        name = f"test_{uuid.uuid4().hex[:12]}"
        self.sql(f"CREATE DATABASE {name}")
        return self.url(name)

    def new_user(self, url, *statements):
        """``url`` for a new user, with the rights that the statements give to ``{user}``."""
        user = f"user_{uuid.uuid4().hex[:12]}"
        self.sql(f"CREATE USER {user} PASSWORD '{PASSWORD}'")
        for statement in statements:
            self.sql(statement.format(user=user, database=url.rpartition("/")[2]), url)
        return url.replace("//wind:", f"//{user}:")

    def through(self, port, url):
        """``url`` by way of something that listens on another port."""
        return url.replace(f":{self.port}/", f":{port}/")


@contextlib.contextmanager
def pgbouncer(server, pool_size=3):
    """PgBouncer in transaction mode in front of ``server``. Yields its port."""
    program, port = system_program("pgbouncer"), free_port()
    folder = Path(tempfile.mkdtemp(prefix="windtune-pooler-"))
    folder.chmod(0o755)
    (folder / "users").write_text(f'"wind" "{PASSWORD}"\n')
    (folder / "pgbouncer.ini").write_text(
        f"""[databases]
* = host=127.0.0.1 port={server.port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = {folder}/users
pool_mode = transaction
default_pool_size = {pool_size}
server_login_retry = 1
"""
    )
    process = subprocess.Popen(
        [program, "-q", folder / "pgbouncer.ini"], user=UNPRIVILEGED, cwd="/"
    )
    try:
        until(lambda: is_listening(port))
        yield port
    finally:
        process.kill()
        process.wait()
        shutil.rmtree(folder)
