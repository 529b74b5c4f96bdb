"""A socket buffer in the process's own memory, for a system that grants only a small one.

A stock Linux lets a socket hold 2 ms of a gigabit link, and Python is often busy for longer. So a thread that needs no
interpreter lock keeps the socket empty. Its loop is in reservoir.h.
"""

from __future__ import annotations

import os
import socket
import threading
from contextlib import suppress
from struct import Struct

from idnc_net.net.udp import _mmsg
from idnc_net.protocol.wire.buffers import new_memory

PACKETS = 3400
"""As many standard datagrams as the socket buffer that is asked for."""

_MEMORY_BYTES = 7 << 20
_SO_MEMINFO, _DROPS = 55, Struct("32xI")  # from Linux 4.12 on


class Reservoir:
    def __init__(self, sock: socket.socket) -> None:
        self.memory, self._socket, self._dropped = new_memory(_MEMORY_BYTES), sock, 0
        self.fd, self._stop_fd = (os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC) for _ in range(2))
        """Readable once datagrams have been added."""
        arguments = sock.fileno(), self.memory, self.fd, self._stop_fd
        self._thread = threading.Thread(target=_mmsg.drain, args=arguments, name="idnc-drain", daemon=True)
        self._thread.start()

    def take_overflow(self) -> int:
        """The datagrams that the socket has dropped since the last call, as when the thread got no processor."""
        before = self._dropped
        with suppress(OSError):
            (self._dropped,) = _DROPS.unpack(
                self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _DROPS.size)
            )
        return (self._dropped - before) % (1 << 32)

    def close(self) -> None:
        """Before the socket is."""
        os.eventfd_write(self._stop_fd, 1)
        self._thread.join()
        os.close(self.fd)
        os.close(self._stop_fd)
