"""A port that leads to another, and can be shut: to a client, that is an outage."""

import contextlib
import select
import socket
import socketserver
import threading


@contextlib.contextmanager
def relay(port, target):
    shut = threading.Event()

    class Pipe(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", target)) as far:
                other = {self.request: far, far: self.request}
                while not shut.is_set():
                    for end in select.select(other, [], [], 0.1)[0]:
                        if not (data := end.recv(65_536)):
                            return
                        other[end].sendall(data)

    class Server(socketserver.ThreadingTCPServer):
        allow_reuse_address = True

    with Server(("127.0.0.1", port), Pipe) as server:
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
            shut.set()
