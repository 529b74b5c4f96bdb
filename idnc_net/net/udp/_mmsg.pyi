from collections.abc import Callable

from idnc_net.net.udp.transport import Arrivals
from idnc_net.protocol.wire.buffers import Address, Batch, Landing

def receive(
    fd: int,
    reservoir: memoryview,
    slots: memoryview,
    stride: int,
    sizes: memoryview,
    address_of: Callable[[bytes], Address],
    batch: type[Batch],
    landing: Landing,
    /,
) -> tuple[Arrivals, int]:
    """Read up to 1,024 waiting datagrams into the slots, and their sizes into `sizes`. Returns them and their count.

    Unless `reservoir` is empty they are taken from there, and `fd` is the event descriptor that `drain` signals.
    `address_of` is given a `struct sockaddr`.
    """

def drain(fd: int, reservoir: memoryview, filled_fd: int, stop_fd: int, /) -> None:
    """Move the socket's datagrams into memory that began as zeros, until `stop_fd` is readable."""
