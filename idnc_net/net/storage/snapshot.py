"""How a sender's files stood when it first looked at them."""

from __future__ import annotations

import os
from array import array

from idnc_net.net.storage.vacancy import fingerprint


class Snapshot:
    def __init__(self) -> None:
        self._fingerprints, self._ctimes = array("q"), array("q")

    def add(self, about: os.stat_result) -> None:
        self._fingerprints.append(fingerprint(about))
        self._ctimes.append(about.st_ctime_ns)

    def matches(self, file: int, about: os.stat_result) -> bool:
        return self._fingerprints[file] == fingerprint(about)

    def was_touched(self, file: int, about: os.stat_result) -> bool:
        """Since this was last asked. A rename or chmod counts, and so does a writer that puts the time back."""
        before, self._ctimes[file] = self._ctimes[file], about.st_ctime_ns
        return before != about.st_ctime_ns
