"""What a receiver that did not finish has left on the disk, and what to do with it."""

from __future__ import annotations

import os
from typing import NamedTuple

from idnc_net.net.storage.names import GAPPED_SUFFIX, partial_path, stage_name
from idnc_net.protocol.results import ReceiveResult


class PartialCopy(NamedTuple):
    path: str
    advice: str


def partial_copy(result: ReceiveResult, status: int) -> PartialCopy | None:
    # One that failed with nothing delivered may have been refused because the file is another receiver's.
    if not result.status or not result.path or (status == 1 and not result.length):
        return None
    if result.files is None:
        places = [partial_path(result.path, GAPPED_SUFFIX), partial_path(result.path)]
    else:
        places = [os.path.join(result.path, stage_name(result.name or ""))]
    if (path := next(filter(os.path.exists, places), None)) is None:
        return None
    if result.is_pipe:
        return PartialCopy(path, "a pipe cannot be resumed, so the next run starts over")
    return PartialCopy(path, "run the same command again to resume")
