"""A short run of tools/diskfaults, and proof that it notices each safeguard's absence."""

import os
from contextlib import suppress

import pytest

from idnc_net.net import outputs
from idnc_net.net.storage import attributes, copy, durability, readback, sinks
from tools.diskfaults.schedule import soak


@pytest.mark.parametrize("first_seed", range(0, 400, 200))
def test_random_schedules(first_seed):
    assert {seed: failure for seed in range(first_seed, first_seed + 200) if (failure := soak(seed))} == {}


def from_the_cache(fd):
    yield os.pread(fd, 1 << 20, 0)


def unchecked(function):
    def call(*arguments):
        with suppress(OSError):
            function(*arguments)

    return call


FLAWS = {
    "a resume hashes the page cache": (outputs, "stored_chunks", from_the_cache, "wrong bytes"),
    "blocks are compared in the page cache": (
        readback.DiskReader,
        "read",
        lambda _, fd, offset, length: os.pread(fd, length, offset),
        "wrong bytes",
    ),
    "direct reads are served by the cache": (
        readback,
        "_read_directly",
        lambda fd, buffer, offset: os.preadv(fd, [buffer], offset),
        "wrong bytes",
    ),
    "a file's close is not checked": (copy, "sync_file", lambda fd: os.fsync(fd), "wrong bytes"),
    "a device's sync is not checked": (sinks, "sync_file", unchecked(durability.sync_file), "wrong bytes"),
    "a directory's sync is not checked": (copy, "sync_name", unchecked(durability.sync_name), "no copy"),
    "new directories are not synced": (
        copy,
        "sync_name",
        lambda path: durability._sync_directory(os.path.dirname(path)),
        "no copy",
    ),
    "the mode is set only by the creation": (attributes, "set_mode", lambda *_: None, "wrong attributes"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_it_notices_when(flaw, monkeypatch):
    module, name, flawed, finding = FLAWS[flaw]
    monkeypatch.setattr(module, name, flawed)
    assert any(f"status 0, and the disk holds {finding}" in (soak(seed) or "") for seed in range(5000))
