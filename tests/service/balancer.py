"""A TCP load balancer on loopback, in the place of a Kubernetes Service."""

import math
import socket
import socketserver
import threading
from contextlib import suppress


class Balancer(socketserver.ThreadingTCPServer):
    """Joins each new connection to `target`, and leaves open ones. Each stalls after `upload` bytes."""

    daemon_threads = True

    def __init__(self, target, upload=math.inf):
        super().__init__(("127.0.0.1", 0), None)
        self.upload, self._clients = upload, []
        self.target, self.address = target, f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def cut(self):
        for client in self._clients:
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def finish_request(self, client, _):
        self._clients.append(client)
        host, port = self.target.split(":")
        with socket.create_connection((host, int(port))) as server:
            threading.Thread(target=_copy, args=(client, server, self.upload), daemon=True).start()
            _copy(server, client)


def _copy(source, sink, left=math.inf):
    with suppress(OSError):
        while data := source.recv(1 << 16):
            if (left := left - len(data)) >= 0:
                sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
