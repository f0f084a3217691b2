"""A network link to a loopback port, which can be slow, cut or frozen."""

import contextlib
import queue
import socket
import threading
import time


class Link:
    """Relays connections from its own ``port`` to ``target``, each way at ``bits_per_second``.

    Each piece of data is also held for ``delay`` seconds, and holds up the next. With ``lag``, all
    data arrives that much later and at the full rate, and a cut loses what is under way.
    """

    def __init__(self, target, bits_per_second=float("inf"), delay=0.0, lag=0.0):
        self.target, self._rate, self._delay = target, bits_per_second, delay
        self._lag = lag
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
            for data in _late(source, self._lag) if self._lag else _pieces(source):
                self._flowing.wait()
                time.sleep(self._delay + 8 * len(data) / self._rate)
                sink.sendall(data)
        _close(sink)


def _pieces(source):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            yield data


def _late(source, seconds):
    under_way = queue.SimpleQueue()

    def receive():
        for data in _pieces(source):
            under_way.put((time.monotonic() + seconds, data))
        under_way.put(None)

    threading.Thread(target=receive, daemon=True).start()
    for due, data in iter(under_way.get, None):
        time.sleep(max(due - time.monotonic(), 0))
        yield data


def _close(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
    end.close()
