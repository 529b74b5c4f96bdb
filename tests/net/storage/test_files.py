"""Files as sinks: names from the network, planted links, and the stored format of a partial copy."""

import errno
import fcntl
import os
import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.outputs import path_sink
from idnc_net.net.storage.names import PARTIAL_SUFFIX, partial_path, safe_filename
from tests.e2e.harness import sha256
from tests.net.storage.storing import PARTIAL, opened, raising, store


@pytest.fixture
def inbox(tmp_path):
    (tmp_path / "outside").write_bytes(b"precious")
    (tmp_path / "in").mkdir()
    yield tmp_path / "in"
    assert (tmp_path / "outside").read_bytes() == b"precious"
    assert sorted(os.listdir(tmp_path)) == ["in", "outside"]


@given(st.text() | st.text("./\\\0\x1b\u202eé", max_size=300))
def test_any_name_becomes_one_plain_component(name):
    safe = safe_filename(name)
    assert safe.isprintable() and not set(safe) & set("/\\") and safe not in ("", ".", "..")
    assert len(os.fsencode(safe)) <= 255 and len(os.fsencode(partial_path(safe))) <= 255


@pytest.mark.parametrize("name", ["../outside", "a/../../outside", "..", "", "x" * 255, "a\0b", PARTIAL])
async def test_unsafe_names_land_inside(inbox, name):
    await store(inbox, name, overwrite=True)
    (stored,) = inbox.iterdir()
    assert stored.read_bytes() == b"hello world" and not stored.name.endswith(PARTIAL_SUFFIX)


@pytest.mark.parametrize("plant", [os.symlink, os.link, lambda _, path: os.mkfifo(path)])
async def test_what_is_planted_as_the_partial_copy_is_refused(inbox, plant):
    plant(inbox.parent / "outside", inbox / PARTIAL)
    with pytest.raises(IdncError, match="remove it"):
        await store(inbox, overwrite=True)


@pytest.mark.parametrize("target", ["../outside", "../absent", ".."])
async def test_a_link_under_the_final_name_is_never_followed(inbox, target):
    os.symlink(target, inbox / "data.bin")
    with pytest.raises(IdncError, match="--overwrite"):
        await store(inbox)
    await store(inbox, overwrite=True)
    assert not (inbox / "data.bin").is_symlink()


async def test_a_file_that_appears_meanwhile_is_kept(inbox):
    async with opened(inbox) as (sink, _):
        sink.write(b"hello world")
        (inbox / "data.bin").write_bytes(b"mine")
        with pytest.raises(IdncError, match="--overwrite"):
            await sink.commit()
    assert (inbox / "data.bin").read_bytes() == b"mine"


async def test_two_receivers_cannot_share_a_partial_copy(inbox):
    async with opened(inbox):
        with pytest.raises(IdncError, match="another receiver"):
            await store(inbox)
        assert os.listdir(inbox) == [PARTIAL]
    assert os.listdir(inbox) == []


async def test_a_private_file_is_replaced_late_and_stays_private(inbox):
    (inbox / "data.bin").write_bytes(b"old")
    (inbox / "data.bin").chmod(0o400)
    async with opened(inbox, overwrite=True) as (sink, _):
        sink.write(b"hello world")
        assert (inbox / PARTIAL).stat().st_mode & 0o777 == 0o600
        assert (inbox / "data.bin").read_bytes() == b"old"
        await sink.commit()
    assert (inbox / "data.bin").stat().st_mode & 0o777 == 0o400


@pytest.mark.parametrize(
    ("filename", "partial"),
    [("data.bin", ".data.bin.idnc-partial-v1"), ("x" * 239, f".{sha256(b'x' * 239)}.idnc-partial-v1")],
)
async def test_a_version_1_partial_copy_resumes(inbox, filename, partial):
    (inbox / partial).write_bytes(b"hello")
    async with opened(inbox, filename) as (sink, output):
        assert (output.offset, output.digest.hex()) == (5, sha256(b"hello"))
        sink.write(b" world")
        await sink.commit()
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {filename: b"hello world"}


async def test_a_mistyped_device_does_not_become_a_file():
    with pytest.raises(UsageError, match=r"no device '/dev/sbd-none'|not a writable directory"):
        path_sink("/dev/sbd-none", overwrite=True)


async def test_a_copy_whose_sync_fails_is_not_kept(inbox, monkeypatch):
    monkeypatch.setattr(os, "fsync", raising(errno.EIO))
    with pytest.raises(IdncError, match="Input/output error"):
        await store(inbox)
    assert os.listdir(inbox) == []


async def test_a_partial_copy_whose_write_back_failed_unseen_is_not_resumed(inbox, monkeypatch):
    (inbox / PARTIAL).write_bytes(b"hello")
    monkeypatch.setattr(os, "fsync", raising(errno.EIO))
    async with opened(inbox) as (_, output):
        assert output.offset == (inbox / PARTIAL).stat().st_size == 0


async def test_without_direct_reads_a_partial_copy_is_written_again(inbox, monkeypatch):
    (inbox / PARTIAL).write_bytes(b"hello")
    os.utime(inbox / PARTIAL, (0, 0))
    monkeypatch.delattr(os, "O_DIRECT")
    async with opened(inbox) as (_, output):
        assert (output.offset, (inbox / PARTIAL).read_bytes()) == (5, b"hello")
        assert (inbox / PARTIAL).stat().st_mtime > 0


@pytest.mark.parametrize("number", [errno.EIO, errno.EINVAL])
async def test_a_directory_may_lack_a_sync_but_not_fail_one(inbox, monkeypatch, number):
    monkeypatch.setattr(os, "fsync", lambda fd: stat.S_ISDIR(os.fstat(fd).st_mode) and raising(number)())
    if number == errno.EIO:
        with pytest.raises(IdncError, match="Input/output error"):
            await store(inbox)
    else:
        await store(inbox)
    assert (inbox / "data.bin").read_bytes() == b"hello world"


async def test_a_partial_copy_that_was_swapped_never_gets_the_name(inbox):
    async with opened(inbox) as (sink, _):
        sink.write(b"hello world")
        (inbox / PARTIAL).unlink()
        (inbox / PARTIAL).write_bytes(b"another's")
        with pytest.raises(IdncError, match="another program changed"):
            await sink.commit()
    assert os.listdir(inbox) == [PARTIAL]


async def test_a_kill_between_link_and_unlink_leaves_no_obstacle(inbox):
    (inbox / PARTIAL).write_bytes(b"old")
    os.link(inbox / PARTIAL, inbox / "data.bin")
    await store(inbox, overwrite=True)
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {"data.bin": b"hello world"}


async def test_without_locks_a_copy_is_stored_unless_another_wrote_into_it(inbox, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", raising(errno.ENOLCK))
    async with opened(inbox) as (sink, output):
        sink.write(output.pass_on(b"hello world"))
        await sink._call(lambda: None)
        (inbox / PARTIAL).write_bytes(b"other bytes")
        with pytest.raises(IdncError, match="another program changed"):
            await sink.commit()
    (inbox / PARTIAL).write_bytes(b"hello")
    await store(inbox)
    assert {path.name: path.read_bytes() for path in inbox.iterdir()} == {"data.bin": b"hello world"}


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOENT])
async def test_names_that_exfat_refuses(inbox, monkeypatch, number):
    def choosy(path, *rest, real=os.open):
        return raising(number)() if set(str(path)) & set(":?") else real(path, *rest)

    monkeypatch.setattr(os, "open", choosy)
    with pytest.raises(IdncError, match=r"refuses the name .*12:30\?: give --output one such as 12_30_"):
        await store(inbox / "12:30?")
    assert (await store(inbox, "12:30?")).path == str(inbox / "12_30_")
    assert os.listdir(inbox) == ["12_30_"]


async def test_a_name_is_kept_where_the_file_system_takes_it(inbox):
    await store(inbox, "12:30?")
    assert os.listdir(inbox) == ["12:30?"]


async def test_another_users_file_in_a_sticky_directory_is_refused_at_once(inbox, monkeypatch):
    inbox.chmod(0o1777)
    (inbox / "data.bin").touch()
    monkeypatch.setattr(os, "geteuid", lambda: inbox.stat().st_uid + 1)
    with pytest.raises(UsageError, match="another user's"):
        path_sink(str(inbox / "data.bin"), overwrite=True)
