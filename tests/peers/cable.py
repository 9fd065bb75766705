"""A TCP link on loopback that a test can listen in on, hold up and cut."""

import select
import socket
import threading
from contextlib import suppress


class Cable:
    """What reaches `port` goes on to `target`. While `held` has "requests" or "replies", those wait."""

    def __init__(self, target):
        self.target, self.held = target, set()
        self.sent, self.connections, self.resets = bytearray(), 0, 0
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._pairs, self._lock, self._ending = [], threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()
        self.cut()
        self._listener.close()

    def silence(self, silent):
        with self._lock:
            self.held = {"requests", "replies"} if silent else set()

    def cut(self):
        """Ends every connection, with all that waits in it."""
        with self._lock:
            for pair in list(self._pairs):
                self._end(pair)

    def _end(self, pair):
        self._pairs.remove(pair)
        for end in pair:
            end.close()

    def _run(self):
        while not self._ending.is_set():
            with suppress(OSError, ValueError):  # one was cut meanwhile
                select.select([self._listener, *self._flowing()], [], [], 0.01)
            with self._lock:
                for ready in select.select([self._listener, *self._flowing()], [], [], 0)[0]:
                    self._accept() if ready is self._listener else self._carry(ready)

    def _flowing(self):
        ways = [at for at, way in enumerate(("requests", "replies")) if way not in self.held]
        return [pair[at] for pair in list(self._pairs) for at in ways]

    def _accept(self):
        near, _ = self._listener.accept()
        self.connections += 1
        try:
            self._pairs.append((near, socket.create_connection(("127.0.0.1", self.target))))
        except OSError:
            near.close()

    def _carry(self, source):
        for pair in [pair for pair in self._pairs if source in pair]:
            near, far = pair
            try:
                # A real cable never delivers what the sender's system has dropped, as loopback already has.
                if source is near and near.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise ConnectionResetError
                data = source.recv(1 << 16)
                (far if source is near else near).sendall(data)
            except OSError:
                self.resets += source is near
                data = b""
            self.sent += data if source is near else b""
            if not data:
                self._end(pair)
