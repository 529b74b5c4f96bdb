"""What cannot fit is refused before the first write."""

import errno
import os
from types import SimpleNamespace

import pytest

from idnc_net.errors import IdncError
from tests.net.storage.storing import PARTIAL, opened, raising


def report_free(monkeypatch, free_bytes, total_bytes=10**9):
    space = SimpleNamespace(f_frsize=1, f_blocks=total_bytes, f_bfree=free_bytes, f_bavail=free_bytes)
    space.f_files = space.f_ffree = space.f_favail = 0
    monkeypatch.setattr(os, "fstatvfs", lambda _: space)


@pytest.mark.parametrize("announced", [{"size": 1001}, {"size": None, "declared_size": 1001}])
async def test_too_little_space(tmp_path, monkeypatch, announced):
    report_free(monkeypatch, 1000)
    with pytest.raises(IdncError, match="1,001 bytes are needed and 1,000 are free"):
        async with opened(tmp_path, **announced):
            pass
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(("free_bytes", "total_bytes"), [(1000, 10**9), (0, 0)], ids=["enough", "not told"])
async def test_a_resume_needs_room_only_for_the_rest(tmp_path, monkeypatch, free_bytes, total_bytes):
    (tmp_path / PARTIAL).write_bytes(bytes(65_536))
    report_free(monkeypatch, free_bytes, total_bytes)
    async with opened(tmp_path, size=66_536) as (_, output):
        assert output.offset == 65_536


@pytest.mark.parametrize("size", [1 << 32, (1 << 64) - 1])
async def test_a_file_larger_than_the_file_system_takes(tmp_path, monkeypatch, size):
    def on_fat(fd, offset, whence, real=os.lseek):
        return raising(errno.EINVAL)() if offset == 1 << 32 else real(fd, offset, whence)

    monkeypatch.setattr(os, "lseek", on_fat)
    with pytest.raises(IdncError, match="File too large; choose a file system"):
        async with opened(tmp_path, size=size):
            pass
