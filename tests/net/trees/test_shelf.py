"""A tree's shelf, fed by its source without a network between them."""

import os
from contextlib import closing
from types import SimpleNamespace

import pytest

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.outputs import path_sink
from idnc_net.net.trees import syncing
from idnc_net.net.trees.source import TreeSource
from idnc_net.protocol.blocks import listing
from idnc_net.protocol.blocks.composer import Plan
from idnc_net.protocol.blocks.wants import unpack_wants
from idnc_net.protocol.wire.messages import Announce
from tools.treefaults import picture


@pytest.fixture
def tree(tmp_path):
    (root := tmp_path / "source" / "tree" / "sub").mkdir(parents=True)
    (root / "file").write_bytes(b"content" * 10_000)
    (root / "link").symlink_to("file")
    (tmp_path / "out").mkdir()
    (tmp_path / "outside").mkdir()
    return root.parent


async def copy(tree, overwrite=False, after_pass=lambda number: None):
    """Returns the bytes of each pass."""
    sink, passes = path_sink(str(tree.parents[1] / "out"), overwrite), []
    sink.wake = lambda: None
    with closing(TreeSource([str(tree)])) as source:
        try:
            output = await sink.open(
                Announce("tree", "", source.size, bytes(8), 1472, 500, blocks=source.blocks)
            )
            stock = output.stock
            while not stock.seal:
                wants = unpack_wants(stock.wants, source.block_count)
                reader = source.reader(plan := Plan(wants, False, listings_asked=wants.listing))
                sink.begin(None)
                passes.append(0)
                while count := await reader.read_into(room := memoryview(bytearray(1 << 20))):
                    sink.write(room[:count])
                    passes[-1] += count
                stock = await sink.take_stock(plan.seal)
                after_pass(len(passes))
            await sink.commit()
        finally:
            await sink.close()
    return passes


def out(tree):
    return tree.parents[1] / "out"


@pytest.mark.parametrize("is_wholesale", [True, False])
async def test_a_copy_and_a_rerun(tree, monkeypatch, is_wholesale):
    monkeypatch.setattr(syncing, "_REPORTS_ERRORS_FROM", (0,) if is_wholesale else (999,))
    synced = []
    monkeypatch.setattr(syncing, "sync_entry", lambda fd: synced.append(os.fstat(fd).st_ino))
    assert sum(await copy(tree)) > 70_000 > 1000 > sum(await copy(tree))
    assert picture(out(tree)) == picture(tree.parent)
    needed = {path.stat().st_ino for path in (out(tree), *out(tree).rglob("*"))}
    assert set(synced) == (set() if is_wholesale else needed)


async def test_no_name_appears_before_all_is_verified(tree):
    seen = []
    await copy(tree, after_pass=lambda _: seen.append(os.listdir(out(tree))))
    assert seen == [[".tree.idnc-tree-v1"]] * 2


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("where", ["tree", "tree/sub", ".tree.idnc-tree-v1", "tree/.tree.idnc-tree-v1"])
async def test_a_link_that_is_there_is_never_followed(tree, where, overwrite):
    (link := out(tree) / where).parent.mkdir(exist_ok=True)
    link.symlink_to(outside := tree.parents[1] / "outside")
    with pytest.raises(IdncError, match="is a link"):
        await copy(tree, overwrite)
    assert link.is_symlink() and not os.listdir(outside)


async def test_a_directory_that_becomes_a_link_during_the_transfer(tree):
    def swap(number):
        if number == 2:
            (out(tree) / "tree").symlink_to(outside)

    outside = tree.parents[1] / "outside"
    with pytest.raises(IdncError, match="another program changed"):
        await copy(tree, True, swap)
    assert not os.listdir(outside)


@pytest.mark.parametrize("change", ["content", "length", "target", "kind"])
async def test_what_differs_is_replaced_only_with_overwrite(tree, change):
    await copy(tree)
    (path := out(tree) / "tree/sub" / ("link" if change == "target" else "file")).unlink()
    if change in ("target", "kind"):
        path.symlink_to("../../../outside/new")
    else:
        path.write_bytes(b"content" * 9999 + (b"CONTENT" if change == "content" else b""))
    before = picture(out(tree))
    with pytest.raises(IdncError, match=f"{path} exists, and differs"):
        await copy(tree)
    assert {name: facts[:2] for name, facts in picture(out(tree)).items()} == {
        n: f[:2] for n, f in before.items()
    }
    assert sum(await copy(tree, overwrite=True)) < (20_000 if change != "kind" else 80_000)
    assert picture(out(tree)) == picture(tree.parent) and not os.listdir(tree.parents[1] / "outside")


async def test_a_directory_is_never_replaced(tree):
    (out(tree) / "tree/sub/file").mkdir(parents=True)
    with pytest.raises(IdncError, match="file is a directory"):
        await copy(tree, overwrite=True)


async def test_what_stays_gets_the_new_mode_but_no_new_writers_unasked(tree):
    await copy(tree)
    (tree / "sub/file").chmod(0o777)
    for overwrite, mode in ((False, 0o755), (True, 0o777)):
        await copy(tree, overwrite)
        assert (out(tree) / "tree/sub/file").stat().st_mode & 0o7777 == mode


async def test_names_that_a_file_system_takes_for_one_are_refused_before_any_data(tree, monkeypatch):
    (tree / "sub/FILE").touch()
    await copy(tree)
    assert picture(out(tree)) == picture(tree.parent)
    mkdir, passes = os.mkdir, []
    monkeypatch.setattr(os, "mkdir", lambda path, *more, **how: mkdir(path.lower(), *more, **how))
    with pytest.raises(IdncError, match=r"takes .*sub/file and another name"):
        await copy(tree, after_pass=passes.append)
    assert not passes


@pytest.mark.parametrize(("free_bytes", "free_files", "unit"), [(69_000, 9, "bytes"), (10**6, 0, "inodes")])
async def test_too_little_space_is_told_before_any_data(tree, monkeypatch, free_bytes, free_files, unit):
    space = SimpleNamespace(f_frsize=1, f_blocks=10**9, f_bfree=free_bytes, f_bavail=free_bytes, f_files=99)
    space.f_ffree = space.f_favail = free_files
    monkeypatch.setattr(os, "fstatvfs", lambda _: space)
    passes = []
    with pytest.raises(IdncError, match=f"{unit} are needed"):
        await copy(tree, after_pass=passes.append)
    assert not passes and not os.listdir(out(tree))


@pytest.mark.parametrize("change", ["written", "removed", "written with its time put back"])
async def test_a_source_that_changes_is_named(tree, change):
    def alter(number):
        before = path.stat()
        if change == "removed":
            path.unlink()
        elif number == (1 if change == "written" else 2):
            path.write_bytes(b"changed" * 10_000)
            os.utime(path, ns=(0, before.st_mtime_ns + (change == "written")))

    path = tree / "sub/file"
    (out(tree) / "tree/sub").mkdir(parents=True)
    (out(tree) / "tree/sub/file").write_bytes(bytes(70_000))
    with pytest.raises(IdncError, match=f"{path} changed while it was being sent"):
        await copy(tree, True, alter)


async def test_two_receivers_cannot_share_an_output(tree):
    announce = Announce("tree", "", 0, bytes(8), 1472, 500, blocks=(source := TreeSource([str(tree)])).blocks)
    source.close()
    await (first := path_sink(str(out(tree)), False)).open(announce)
    with pytest.raises(IdncError, match="another receiver is writing"):
        await copy(tree)
    assert os.listdir(out(tree)) == [".tree.idnc-tree-v1"]
    await first.close()
    assert not os.listdir(out(tree))


@pytest.mark.parametrize(
    ("limit", "value", "cause"),
    [("MAX_ENTRIES", 3, "3 entries"), ("MAX_DEPTH", 2, "2 levels"), ("MAX_PATH_BYTES", 12, "12 for a path")],
)
def test_a_sender_refuses_a_tree_past_a_limit(tree, monkeypatch, limit, value, cause):
    monkeypatch.setattr(listing, limit, value)
    with pytest.raises(UsageError, match=cause):
        TreeSource([str(tree)])
    monkeypatch.setattr(listing, limit, value + 1)
    TreeSource([str(tree)]).close()
