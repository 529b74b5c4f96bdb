"""--from and --unicast, between real processes in network namespaces."""

import signal
from subprocess import PIPE

import pytest

from tests.e2e.harness import payload
from tools.treefaults import picture

SENDER = "10.77.0.1"


def ways(sender):
    return {receiver["name"]: receiver["via"] for receiver in sender.report["receivers"]}


@pytest.mark.parametrize("transport", ["batched", "portable"])
def test_a_keyed_tree_to_a_host_that_hears_one_that_does_not_and_one_behind_nat(lan_site, transport):
    site, options = lan_site, ["--key-file", "key", "--transport", transport]
    site.idnc("keygen", ["keygen", "key"]).ends(0)
    (tree := site.directory / "source" / "tree").mkdir(parents=True)
    (tree / "file").write_bytes(payload(500_000))
    site.lan.pass_multicast(2, False)
    hosts = {"hears": 1, "deaf": 2, "nat": site.lan.add_nat(2)}
    receivers = [
        site.receive(n, "--from", SENDER, "--loss", 0.05, *options, host=h) for n, h in hosts.items()
    ]
    sender = site.send(tree, "--unicast", "--receivers", 3, *options).ends(0)
    assert ways(sender) == {"hears": "multicast", "deaf": "unicast", "nat": "unicast"}
    assert [receiver.ends(0).report["via"] for receiver in receivers] == ["multicast", "unicast", "unicast"]
    assert all(picture(site.directory / name) == picture(tree.parent) for name in hosts)
    assert "warning" not in sender.log + receivers[2].log


@pytest.mark.parametrize("address", ["fd77::1", "[fd77::1]:7369", "10.77.0.99", "localhost"])
def test_any_address_of_the_senders_interface_or_a_name(lan_site, address):
    site, is_local = lan_site, address == "localhost"
    for host in (0, 1):
        site.lan.run(host, f"ip addr add fd77::{host + 1}/64 dev eth0 nodad")
    site.lan.run(0, "ip addr add 10.77.0.99/24 dev eth0")
    site.lan.run(
        1,
        "nft -f -",
        "table ip t { chain c { type filter hook input priority 0; pkttype multicast drop; }; }",
    )
    source, receiver = site.file(300_000), site.receive("a", "--from", address, host=0 if is_local else 1)
    sender = site.send(source, "--unicast", "--receivers", 1, "--interface", "lo" if is_local else "eth0")
    site.delivers(source, sender, a=receiver)
    assert ways(sender) == {"a": "multicast" if is_local else "unicast"} and "there is no key" in sender.log


@pytest.mark.parametrize(
    ("group", "address", "table"),
    [("232.1.2.3:9000", SENDER, "mcfilter"), ("[ff35::7]:9000", "[fd77::1]", "mcfilter6")],
)
def test_it_learns_the_group_and_joins_only_that_source(lan_site, group, address, table):
    site, source = lan_site, lan_site.file(100_000)
    for host in (0, 1, 2):
        site.lan.run(host, f"ip addr add fd77::{host + 1}/64 dev eth0 nodad")
    sender = site.send(source, "--group", group, "--receivers", 2)
    first = site.receive("a", "--from", f"{address}:9001").says("joined")
    assert ("0x0a4d0001" if table == "mcfilter" else "fd77" + "1".zfill(28)) in site.lan.run(
        1, f"cat /proc/net/{table}"
    )
    site.delivers(source, sender, a=first, b=site.receive("b", "--group", group, host=2))


def test_a_pipe_goes_on_while_multicast_stops_and_returns(lan_site):
    site, data = lan_site, payload(300_000)
    receiver = site.receive("a", output="-")
    sender = site.send("-", "--unicast", "--receivers", 1)
    for part, (passes, said) in enumerate([(True, "joined"), (False, "by unicast"), (True, "by multicast")]):
        site.lan.pass_multicast(1, passes)
        sender.write(piece := data[part * 100_000 :][:100_000])
        assert receiver.read(len(piece)) == piece
        sender.says(said), receiver.says(said)
    sender.stdin.close()
    sender.ends(0), receiver.ends(0)


def test_both_daemons_and_a_resume(lan_site):
    site, source = lan_site, lan_site.file(1_000_000)
    site.lan.pass_multicast(1, False)
    (site.directory / "a").mkdir()
    site.partial("a").write_bytes(source.read_bytes()[:600_000])
    receiver = site.receive("a", "--from", SENDER, "--serve")
    for turn, file in enumerate((source, site.file(1000, "second")), 1):
        sender = site.send(file, "--unicast", "--serve", "--receivers", 1)
        receiver.says("verified", times=turn)
        sender.says("receiver verified").signal(signal.SIGTERM)
        assert sender.ends(0).report["wire_bytes"] < 550_000
        assert site.copy("a", file.name).read_bytes() == file.read_bytes()
    receiver.signal(signal.SIGTERM)
    receiver.ends(0)


def test_each_mistake_is_named(lan_site):
    site = lan_site
    site.lan.pass_multicast(1, False)
    sender = site.send(site.file(1000)).says("offering")
    causes = {
        SENDER: "start it with --unicast",
        f"{SENDER}:7368": "but one does on port 7369",
        "10.77.0.3": "no sender runs on 10.77.0.3 (ports 7369 to 7376)",
        "10.77.0.2:9999": "no sender runs on port 9999 of 10.77.0.2",
        "192.0.2.1": "cannot be reached",
    }
    receivers = {cause: site.receive("a", "--from", where, "--timeout", 4) for where, cause in causes.items()}
    site.receive("a", "--from", "no-such-host.invalid").ends(2, "host name 'no-such-host.invalid' is unknown")
    for cause, receiver in receivers.items():
        assert cause in receiver.ends(1).log.splitlines()[-1]
    sender.says("start this sender with --unicast")
    assert site.lan.counters(1)["rx"]["bytes"] < site.lan.counters(1)["tx"]["bytes"]


@pytest.mark.parametrize(
    ("flags", "host", "status", "finding"),
    [
        ([], 1, 0, "served by multicast"),
        (["--unicast"], 2, 0, "served by unicast"),
        ([], 2, 1, "with --unicast"),
    ],
)
def test_the_doctor_says_how_a_host_would_be_served(lan_site, flags, host, status, finding):
    lan_site.lan.pass_multicast(2, False)
    sender = lan_site.send(lan_site.file(1000), *flags).says("offering")
    doctor = lan_site.idnc("doctor", ["doctor", "--from", SENDER], host=host, stdout=PIPE)
    assert finding in " ".join(doctor.read().decode().split())
    doctor.ends(status)
    assert "receiver joined" not in sender.log
