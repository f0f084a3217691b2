"""A network link to a loopback port, which can be slow, cut or frozen."""

import contextlib
import queue
import socket
import threading
import time


class Link:
    """Relays connections from its own ``port`` to ``target``, each way at ``bits_per_second``.

    Each piece of data is also held for ``delay`` seconds, and holds up the next. While the
    attribute ``lag`` is set, data arrives that many seconds late and at the full rate, and a cut
    loses what is under way.
    """

    def __init__(self, target, bits_per_second=float("inf"), delay=0.0):
        self.target, self._rate, self._delay = target, bits_per_second, delay
        self.lag = 0.0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets, self._is_cut = [], False
        self._flowing = threading.Event()

    def __enter__(self):
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        _close(self._listener)
        self.cut()
        self._flowing.set()

    def cut(self):
        """Drop all connections, and each new one."""
        self._is_cut = True
        while self._sockets:
            _close(self._sockets.pop())

    def freeze(self):
        """Keep the connections, and pass nothing on."""
        self._flowing.clear()

    def mend(self):
        self._is_cut = False
        self._flowing.set()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self._is_cut:
                    _close(client)
                    continue
                try:
                    server = socket.create_connection(("127.0.0.1", self.target))
                except ConnectionRefusedError:
                    _close(client)
                    continue
                self._sockets += [client, server]
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=self._relay, args=ends, daemon=True).start()

    def _relay(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for data in self._arrivals(source):
                self._flowing.wait()
                time.sleep(self._delay + 8 * len(data) / self._rate)
                sink.sendall(data)
        _close(sink)

    def _arrivals(self, source):
        under_way = queue.SimpleQueue()

        def receive():
            with contextlib.suppress(OSError):
                while data := source.recv(1 << 16):
                    under_way.put((time.monotonic() + self.lag, data))
            under_way.put(None)

        threading.Thread(target=receive, daemon=True).start()
        for due, data in iter(under_way.get, None):
            time.sleep(max(due - time.monotonic(), 0))
            yield data


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
