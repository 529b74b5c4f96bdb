from idnc_net.protocol.wire.buffers import Landing

def receive(
    fd: int, reservoir: memoryview, slots: memoryview, stride: int, sizes: memoryview, landing: Landing, /
) -> tuple[list[tuple[bytes, int, int, float]], int]:
    """Read up to 1,024 waiting datagrams into the slots, and their sizes into `sizes`.

    Unless `reservoir` is empty they are taken from there, and `fd` is the event descriptor that `drain` signals.

    Returns the groups that came from one source in a row, each as its `struct sockaddr`, its first slot, the slot after
    its last, and the wall time of its last. Then comes the number of leading payloads that lie in the landing.
    """

def drain(fd: int, reservoir: memoryview, filled_fd: int, stop_fd: int, /) -> None:
    """Move the socket's datagrams into memory that began as zeros, until `stop_fd` is readable."""
