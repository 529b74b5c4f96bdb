"""The names under which a file is stored. A partial copy's suffix carries the version of its format."""

from __future__ import annotations

import hashlib
import os
import re
import sys

from idnc_net.protocol.blocks.listing import STAGE_SUFFIX
from idnc_net.text import printable

PARTIAL_SUFFIX = ".idnc-partial-v1"
"""It holds the first bytes of the file."""
GAPPED_SUFFIX = ".idnc-partial-v2"
"""It holds some blocks of the file, each at its own offset."""

_NAME_BYTES = 255


def safe_filename(name: str) -> str:
    """A name from the network, as one plain component of a path."""
    plain = "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name)
    plain = plain.encode(sys.getfilesystemencoding(), "replace")[:_NAME_BYTES].decode(
        sys.getfilesystemencoding(), "ignore"
    )
    if plain.endswith((PARTIAL_SUFFIX, GAPPED_SUFFIX, STAGE_SUFFIX)):
        return plain[:-1] + "_"
    return plain if plain.strip(".") else "_"


def portable_filename(name: str) -> str:
    """Without the characters that exFAT, FAT and Windows shares refuse."""
    return re.sub(r'["*:<>?\\|]', "_", name)


def partial_path(path: str, suffix: str = PARTIAL_SUFFIX) -> str:
    directory, name = os.path.split(path)
    if len(os.fsencode(name)) + len(suffix) >= _NAME_BYTES:
        name = hashlib.sha256(os.fsencode(name)).hexdigest()
    return os.path.join(directory, f".{name}{suffix}")


def stage_name(transfer_name: str) -> str:
    """Of the directories in which a tree waits."""
    return partial_path(portable_filename(safe_filename(printable(transfer_name))), STAGE_SUFFIX)
