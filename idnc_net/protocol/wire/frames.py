"""The loops that touch every packet: the C extension where it is built, and otherwise its twin."""

try:
    from idnc_net.protocol.wire._frames import combine, crc32, frame, split, store
except ImportError:
    from idnc_net.protocol.wire.frames_twin import combine, crc32, frame, split, store

__all__ = ["combine", "crc32", "frame", "split", "store"]
