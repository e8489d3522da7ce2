"""A TCP relay on loopback that counts, cuts and damages what goes through it."""

import contextlib
import socket
import threading

from processes import HOST, connect, free_port


class Relay:
    def __init__(self, target, cut_at=(), flip_at=None, refuse_after_cut=False):
        """Positions count bytes sent towards `target`, over all connections."""
        self.target, self.cut_at, self.flip_at = target, sorted(cut_at), flip_at
        self.refuse_after_cut = refuse_after_cut
        self.refusing = False
        self.forwarded = 0
        self.port = free_port()
        self.listener = socket.create_server((HOST, self.port))
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=self.serve, args=[self.listener.accept()[0]], daemon=True).start()

    def serve(self, client):
        with contextlib.suppress(OSError), client, connect(self.target) as server:
            replies = threading.Thread(target=self.pass_back, args=[server, client], daemon=True)
            replies.start()
            with contextlib.suppress(OSError):
                self.pass_on(client, server)
            server.shutdown(socket.SHUT_WR)
            replies.join()

    def pass_on(self, client, server):
        while not self.refusing and (data := bytearray(client.recv(1 << 20))):
            begin = self.forwarded
            cut = bool(self.cut_at) and self.cut_at[0] < begin + len(data)
            if cut:
                del data[max(0, self.cut_at.pop(0) - begin):]
                self.refusing = self.refuse_after_cut
            if self.flip_at in range(begin, begin + len(data)):
                data[self.flip_at - begin] ^= 1
            self.forwarded += len(data)
            server.sendall(data)
            if cut:
                return

    @staticmethod
    def pass_back(server, client):
        with contextlib.suppress(OSError):
            while data := server.recv(1 << 16):
                client.sendall(data)
        with contextlib.suppress(OSError):
            client.shutdown(socket.SHUT_RDWR)
