"""Whatever is killed, fills up or changes, the exit statuses and the reports tell the truth."""

import os
import signal
import subprocess

import psutil
import pytest

from tests.e2e.harness import IDNC, need_root, payload, sha256, size_of, until
from tools.race.lan import sh

SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGKILL]
SLOWLY = ("--rate", "2M")


def status_after(number):
    return -number if number == signal.SIGKILL else 130


def test_receivers_killed_in_every_way_do_not_stop_the_last_one(site):
    victims = {number: site.receive(number.name, output="-") for number in SIGNALS}
    survivor = site.receive("survivor", output="-")
    for receiver in (*victims.values(), survivor):
        receiver.says("listening")
    sender = site.send("-", "--receivers", 4, "--timeout", 3)
    sender.write(b"before")
    for number, victim in victims.items():
        assert victim.read(6) == b"before"
        victim.signal(number)
    sender.write(b" and after")
    sender.stdin.close()
    assert survivor.read() == b"before and after"
    survivor.ends(0), sender.ends(3, "1 of 4 receivers verified")
    assert sender.outcomes == {
        "SIGINT": "failed",
        "SIGTERM": "failed",
        "SIGKILL": "lost",
        "survivor": "verified",
    }
    assert (sender.report["status"], sender.report["sha256"]) == (3, sha256(b"before and after"))
    for number, victim in victims.items():
        victim.ends(status_after(number))
    report = victims[signal.SIGINT].report
    assert (report["status"], report["outcome"], report["sha256"]) == (130, "failed", None)


@pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
def test_a_sender_that_dies_mid_pipe_fails_its_receivers(site, number):
    sender = site.send("-", "--receivers", 1, "--name", "data.bin").says("offering")
    receiver = site.receive("a", "--timeout", 3)
    sender.write(b"the first part")
    site.under_way("a")
    sender.signal(number)
    sender.ends(status_after(number))
    receiver.ends(1, "silent for 3 s" if number == signal.SIGKILL else "the sender was stopped")
    assert not site.copy("a").exists()
    if number != signal.SIGKILL:
        assert (sender.report["status"], sender.outcomes) == (130, {"a": "failed"})


def test_ctrl_c_on_a_pipeline_is_not_taken_for_the_end_of_the_input(site):
    receiver = site.receive("a", output="-")
    sender = site.send("-", "--receivers", 1)
    sender.write(b"half")
    assert receiver.read(4) == b"half"
    # Ctrl-C ends the writer too, so the sender wakes to find both the end of its input and the signal.
    sender.signal(signal.SIGSTOP)
    until(lambda: psutil.Process(sender.popen.pid).status() == psutil.STATUS_STOPPED)
    sender.stdin.close()
    sender.signal(signal.SIGINT)
    sender.signal(signal.SIGCONT)
    sender.ends(130), receiver.ends(1, "the sender was stopped")


def test_interrupted_while_waiting(site):
    os.mkfifo(fifo := site.directory / "fifo")
    waiting = [site.send(fifo).says("offering"), site.receive("a", "--name", "other").says("listening")]
    for process in waiting:
        process.signal(signal.SIGINT)
        assert process.ends(130).report["status"] == 130


@pytest.mark.parametrize("change", ["grows", "rewritten with its time put back"])
def test_a_file_that_changes_is_a_failure(site, change):
    source = site.file(500_000)
    before = source.stat()
    sender = site.send(source, "--receivers", 1, "--serve").says("offering")
    if change != "grows":
        site.receive("first").ends(0)
    with open(source, "ab" if change == "grows" else "r+b") as file:
        file.write(b"changed")
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    site.receive("a").ends(1, "changed")
    sender.ends(1 if change == "grows" else 3, "changed")
    assert not site.copy("a").exists()


def test_a_file_that_changes_while_it_is_read_is_a_failure(site):
    source, receiver = site.endless_file(), site.receive("a", output="-")
    sender = site.send(source, "--receivers", 1)
    assert receiver.read(1) == b"\1"
    os.truncate(source, 1 << 29)
    assert len(receiver.read()) < 1 << 29
    for process in (sender, receiver):
        process.ends(1, "data.bin changed while it was being sent")


def test_outputs_that_fail_are_named_and_the_rest_finish(site):
    source = site.file(3_000_000)
    full, closed, sound = (
        site.receive("full", output="/dev/full"),
        site.receive("closed", output="-"),
        site.receive("a"),
    )
    sender = site.send(source, "--receivers", 3)
    closed.read(1)
    closed.stdout.close()
    full.ends(1, "No space left on device"), closed.ends(1, "Broken pipe"), sound.ends(0)
    causes = {receiver["name"]: receiver["cause"] for receiver in sender.ends(3).report["receivers"]}
    assert "No space left" in causes["full"] and "Broken pipe" in causes["closed"] and not causes["a"]
    assert site.copy("a").read_bytes() == source.read_bytes()


@pytest.fixture
def small_disk(tmp_path):
    need_root()
    (path := tmp_path / "a").mkdir()
    sh(f"mount -t tmpfs -o size=256k idnc-test {path}")
    yield path
    sh(f"umount --lazy {path}")


def test_a_full_disk_fails_and_resumes_once_there_is_room(small_disk, site):
    source = site.file(1_000_000)
    sender = site.send(source, "--receivers", 1)
    site.receive("a").ends(1, "1,000,000 bytes are needed and 262,144 are free")
    assert sender.ends(1, "No space left").report["transmissions"] == 0
    with subprocess.Popen(["cat", source], stdout=subprocess.PIPE) as cat:  # a pipe finds out only on the way
        sender = site.send("-", "--name", source.name, "--receivers", 1, stdin=cat.stdout)
    site.receive("a").ends(1, "No space left on device; free some space")
    sender.ends(1, "No space left")
    assert not site.copy("a").exists()
    sh(f"mount -o remount,size=2m {small_disk}")
    site.delivers(source, site.send(source, "--receivers", 1), a=(receiver := site.receive("a")))
    assert receiver.report["resumed_bytes"] == 256 * 1024


def test_closed_standard_streams(site):
    def closing(redirections):
        return ["sh", "-c", f'exec "$@" {redirections}', "sh", *IDNC]

    site.receive("a", output="-", program=closing(">&-")).ends(2, "standard output is closed")
    site.send("-", program=closing("<&-")).ends(2, "standard input is closed")
    silent = site.send("missing", program=closing("2>&-"), stdout=subprocess.PIPE)
    assert silent.ends(2).read() == b""
    source, program = site.file(10_000), closing("<&- >&- 2>&-")
    site.delivers(
        source, site.send(source, "--receivers", 1, program=program), a=site.receive("a", program=program)
    )


def test_a_stalled_sink_is_named_and_holds_the_sender_back_in_flat_memory(site):
    source, receiver = site.endless_file(), site.receive("stalled", output="-", program=IDNC)
    site.receive("quick", output="/dev/null")
    sender = site.send(source, "--receivers", 2, program=IDNC)
    sender.says('receiver=stalled address=127.0.0.1 cause="its output is slow"')
    for process in (sender, receiver):
        assert psutil.Process(process.popen.pid).memory_info().rss < 100e6
    with open(source, "rb") as file:
        assert receiver.read(40_000_000) == file.read(40_000_000)
    receiver.signal(signal.SIGTERM)
    receiver.ends(130), sender.says("receiver failed receiver=stalled")


def test_min_rate_sets_a_slow_receiver_aside_for_a_later_pass(site):
    source, slow, quick = site.file(35_000_000), site.receive("slow", output="-"), site.receive("quick")
    sender = site.send(source, "--receivers", 2, "--min-rate", "1M")
    sender.says("set aside for a later pass receiver=slow")
    quick.ends(0)
    assert sha256(slow.read()) == sha256(source.read_bytes())
    slow.ends(0), sender.ends(0)
    assert sender.report["passes"] > 1


def test_wait_starts_with_those_present_or_gives_up(site):
    source, receiver = site.file(1000), site.receive("a", "--name", "data.bin").says("listening")
    alone = site.send(source, "--name", "unwanted", "--wait", 0.5)
    sender = site.send(source, "--receivers", 2, "--wait", 3).ends(3, "1 never joined")
    assert "pass 1 begins receivers=a expected=2" in sender.log
    receiver.ends(0), alone.ends(1, "no receiver joined within 0.5 s")


def test_a_latecomer_to_a_pipe_is_told_so_unless_it_joins_live(site):
    first, sender = site.receive("first", output="-"), site.send("-", "--receivers", 1)
    sender.write(b"early ")
    assert first.read(6) == b"early "
    late, live = (
        site.receive("late", output="-"),
        site.receive("live", "--live", "--log-format", "json", output="-"),
    )
    assert late.ends(1, "cannot be replayed").read() == b""

    def live_has_output():
        sender.write(b".")
        return live.has_output

    until(live_has_output)
    sender.write(b"end")
    sender.stdin.close()
    whole, tail = first.read(), live.read()
    assert whole.endswith(tail) and tail.lstrip(b".") == b"end"
    first.ends(0), live.ends(0), sender.ends(0)
    assert sender.outcomes == {"first": "verified", "late": "refused", "live": "verified"}
    assert live.report["live"]


def test_a_latecomer_to_a_file_gets_a_further_pass(site):
    source, first = site.file(3_000_000), site.receive("first", output="-")
    sender = site.send(source, "--receivers", 1)
    head = first.read(1)  # it cannot finish before the rest is read
    late = site.receive("late")
    sender.says("waits for the next pass")
    assert head + first.read() == source.read_bytes()
    site.delivers(source, sender, late=late)
    assert first.ends(0) and sender.report["passes"] == 2


@pytest.mark.parametrize("damaged", [False, True], ids=["sound", "damaged"])
def test_a_receiver_resumes_after_kill_9_and_counts_as_the_same(site, damaged):
    source, killed = site.file(1_000_000), site.receive("a")
    sender = site.send(source, "--receivers", 1, "--timeout", 60, *SLOWLY)
    site.under_way("a", 300_000)
    killed.signal(signal.SIGKILL)
    killed.ends(-9)
    held = size_of(site.partial("a"))
    if damaged:
        with open(site.partial("a"), "r+b") as partial:
            partial.write(b"rot")
    site.delivers(source, sender, a=(receiver := site.receive("a")))
    assert receiver.report["resumed_bytes"] == held - damaged * (1 << 14)
    assert [r["outcome"] for r in sender.report["receivers"]] == ["verified"]
    assert os.listdir(site.directory / "a") == ["data.bin"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
def test_a_restarted_sender_finds_its_receivers_again(site, number):
    source = site.file(2_000_000)
    filed, piped = site.receive("a", "--timeout", 60), site.receive("b", "--timeout", 60, output="-")
    first = site.send(source, "--receivers", 2, "--rate", "500k")
    site.under_way("a", 20_000)
    head = piped.read(1)
    first.signal(number)
    first.ends(status_after(number))
    second = site.send(source, "--receivers", 2)
    assert head + piped.read() == source.read_bytes()
    site.delivers(source, second, a=filed)
    piped.ends(0, "the sender has restarted")
    assert all(receiver["resumed_bytes"] for receiver in second.report["receivers"])


def test_two_transfers_at_once_on_one_group_never_mix(site):
    names = ("one", "two")
    senders = [site.send("-", "--name", name, "--receivers", 1) for name in names]
    receivers = [site.receive(name, "--name", name, "--loss", 0.1, output="-") for name in names]
    for turn in range(10):
        for seed, sender in enumerate(senders):
            sender.write(payload(20_000, 2 * turn + seed))
        for seed, receiver in enumerate(receivers):
            assert receiver.read(20_000) == payload(20_000, 2 * turn + seed)
    for sender, receiver in zip(senders, receivers, strict=True):
        sender.stdin.close()
        sender.ends(0), receiver.ends(0)
        assert receiver.report["dropped"]["other transfer"] > 0


# It may still read files, as this installation can be private to root.
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
AS_NOBODY += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]


def test_loopback_needs_no_privilege(site):
    how = {"program": IDNC if os.geteuid() else AS_NOBODY + IDNC, "env": {"IDNC_REPORT": ""}}
    receiver, sender = site.receive("a", output="-", **how), site.send("-", "--receivers", 1, **how)
    sender.write(data := payload(60_000))
    sender.stdin.close()
    assert receiver.read() == data
    sender.ends(0), receiver.ends(0)


def test_a_second_signal_stops_a_policy_that_never_returns(site, tmp_path):
    stuck = tmp_path / "stuck"
    (tmp_path / "neighbour.py").write_text(
        f"def spin(_):\n    open({str(stuck)!r}, 'w').close()\n    while True: pass\n"
    )
    (tmp_path / "policy.py").write_text("from neighbour import spin\n")
    site.receive("a", "--loss", 0.2)
    sender = site.send(site.file(200_000), "--receivers", 1, "--policy", f"{tmp_path}/policy.py:spin")
    until(stuck.exists)
    until(lambda: sender.popen.poll() is not None or sender.signal(signal.SIGINT))
    sender.ends(130)
