"""Real kernels' networks, a namespace a host: routes, interfaces, firewalls, switches and MTUs."""

import re
import signal
import sys

import pytest

from tests.e2e.harness import payload, until

GROUP = "239.255.73.68"


def transfer(site, *options, hosts=(1,), size=300_000):
    source = site.file(size)
    receivers = {f"h{host}": site.receive(f"h{host}", "--overwrite", *options, host=host) for host in hosts}
    site.delivers(source, sender := site.send(source, "--receivers", len(hosts), *options), **receivers)
    return sender


def firewall(site, host, rules, policy="accept"):
    chain = f"chain c {{ type filter hook input priority 0; policy {policy}; {rules} }}"
    site.lan.run(host, "nft -f -", f"flush ruleset\ntable inet wall {{ {chain}; }}\n")


def add_interface(site, host, name, address):
    commands = f"link add {name} up type veth peer name {name}p\nlink set {name}p up\n"
    site.lan.run(host, "ip -batch -", f"{commands}addr add {address} brd + dev {name}\n")
    until(lambda: "state UP" in site.lan.run(host, f"ip link show {name}"))


def open_stream(site, *options):
    receiver, sender = site.receive("a", *options, output="-"), site.send("-", "--receivers", 1, *options)
    sender.write(b"first")
    assert receiver.read(5) == b"first"
    return sender, receiver


def finish_stream(sender, receiver, rest):
    sender.stdin.close()
    assert receiver.read() == rest
    sender.ends(0), receiver.ends(0)


def test_no_route_and_a_container_bridge_beside_the_real_interface(lan_site):
    for host in (0, 1):
        lan_site.lan.run(host, "ip route del 224.0.0.0/4")
        add_interface(lan_site, host, "docker0", "172.17.0.1/16")
    assert 'interface=eth0 chosen="the only one that fits"' in transfer(lan_site).log


def test_several_interfaces(lan_site):
    for host in (0, 1):
        add_interface(lan_site, host, "eth1", f"10.88.0.{host + 1}/24")
    assert 'interface=eth0 chosen="by the routing table"' in transfer(lan_site).log
    lan_site.lan.run(1, "ip route del 224.0.0.0/4")
    lan_site.receive("a").ends(2, "give --interface, one of eth0 (10.77.0.2), eth1 (10.88.0.2)")
    for host in (0, 1):
        lan_site.lan.run(host, "ip route replace 224.0.0.0/4 dev eth1")
    transfer(lan_site, "--interface", "eth0")


@pytest.mark.parametrize(
    ("group", "transport"),
    [
        ("[ff15::7368]:7368", "batched"),
        ("[ff02::7368]:7368", "portable"),
        ("10.77.0.255:7368", "batched"),
        ("255.255.255.255:7368", "portable"),
    ],
)
def test_ipv6_and_broadcast(lan_site, group, transport):
    sender = transfer(lan_site, "--group", group, "--transport", transport, hosts=(1, 2))
    assert len({receiver["address"] for receiver in sender.report["receivers"]}) == 2


@pytest.mark.parametrize(("host", "transport"), [(0, "batched"), (0, "portable"), (1, "batched")])
def test_a_link_that_is_down_for_seconds(lan_site, host, transport):
    sender, receiver = open_stream(lan_site, "--timeout", 60, "--transport", transport)
    lan_site.lan.run(host, "ip link set eth0 down")
    sender.write(data := payload(50_000))
    (sender, receiver)[host].says("datagrams cannot be sent")
    lan_site.run("outage", ["sleep", 2]).ends(0)
    lan_site.lan.run(host, "ip link set eth0 up")
    finish_stream(sender, receiver, data)


def test_membership_is_renewed_for_a_switch_that_forgot(lan_site):
    lan = lan_site.lan
    snooping = "mcast_snooping 1 mcast_query_response_interval 10 mcast_startup_query_count 1"
    lan.run("hub", f"ip link set br0 type bridge {snooping} mcast_query_interval 100000")
    lan.run("hub", "ip link set br0 type bridge mcast_querier 1")
    lan.run("hub", "bridge link set dev p1 mcast_flood off")
    # The kernel repeats a report after a join, which would mend the switch without our help.
    lan.run(1, "sysctl -w net.ipv4.igmp_qrv=1")
    sender, receiver = open_stream(lan_site, "--timeout", 60)
    for _ in range(2):
        lan.run("hub", f"bridge mdb del dev br0 port p1 grp {GROUP}")
        sender.write(b"more")
        assert receiver.read(4) == b"more"
    receiver.says("forgotten the membership")
    finish_stream(sender, receiver, b"")


def test_a_smaller_mtu_on_the_way_to_one_receiver(lan_site):
    lan_site.lan.run(2, "ip link set eth0 mtu 1300")
    sender = transfer(lan_site, hosts=(1, 2))
    assert "only small datagrams reach a receiver receiver=h2" in sender.log
    assert {r["name"]: r["datagram_bytes"] for r in sender.report["receivers"]} == {"h1": 1472, "h2": 1232}


@pytest.mark.parametrize(("port_mtu", "datagram_bytes"), [(9000, 8972), (4000, 3952), (1500, 1472)])
def test_jumbo_frames_are_used_as_far_as_every_path_carries_them(lan_site, port_mtu, datagram_bytes):
    lan_site.set_mtu(9000)
    lan_site.lan.run("hub", f"ip link set p2 mtu {port_mtu}")
    sender = transfer(lan_site, hosts=(1, 2), size=100 * (datagram_bytes - 97))
    assert {r["name"]: r["datagram_bytes"] for r in sender.report["receivers"]} == {
        "h1": 8972,
        "h2": datagram_bytes,
    }
    assert sender.report["packets"] == 101  # with the records' headers
    assert "warning" not in sender.log


def test_a_smaller_mtu_at_the_sender(lan_site):
    lan_site.lan.run(0, "ip link set eth0 mtu 1280")
    assert transfer(lan_site).report["receivers"][0]["datagram_bytes"] == 1280 - 28


def test_each_broken_path_gets_its_own_diagnosis(lan_site):
    firewall(lan_site, 0, "meta l4proto udp drop;")
    firewall(lan_site, 1, "meta l4proto udp drop;")
    sender = lan_site.send(lan_site.file(1000)).says("offering")
    deaf, unheard = lan_site.receive("deaf", "--timeout", 2), lan_site.receive("unheard", host=2)
    deaf.ends(1, "multicast does not arrive")
    unheard.says("feedback does not return: check that its firewall lets UDP port 7369 in")
    sender.says("still waiting for receivers")


def test_large_packets_that_vanish_are_diagnosed(lan_site):
    firewall(lan_site, 1, "udp length > 400 drop;")
    sender = lan_site.send(lan_site.file(100_000), "--receivers", 1).says("offering")
    lan_site.receive("a", "--timeout", 2).ends(1, "large ones vanish: check the MTU")
    sender.ends(1, "large ones vanish")


def test_large_packets_that_begin_to_vanish_mid_pipe_are_diagnosed(lan_site):
    sender, receiver = open_stream(lan_site, "--timeout", 5)
    firewall(lan_site, 1, "udp length > 1000 drop;")
    sender.write(payload(60_000))
    receiver.ends(1, "check the MTU"), sender.ends(1, "check the MTU")


def test_the_documented_ports_are_enough_and_the_ttl_is_1(lan_site):
    firewall(lan_site, 0, "udp dport 7369-7376 accept;", "drop")
    firewall(lan_site, 1, "udp dport 7368 ip ttl 1 accept;", "drop")
    transfer(lan_site)
    firewall(lan_site, 1, "udp dport 7368 ip ttl 4 accept;", "drop")
    source = lan_site.file(1000)
    lan_site.delivers(source, lan_site.send(source, "--ttl", 4, "--receivers", 1), b=lan_site.receive("b"))


CAPTURE = """
import socket, sys
with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as tap, open("wire", "wb", 0) as file:
    tap.bind(("eth0", 3))
    print("capturing", file=sys.stderr)
    while True:
        file.write(tap.recv(65536))
"""


def test_with_a_key_nothing_is_readable_on_the_wire(lan_site):
    lan_site.idnc("keygen", ["keygen", "key"]).ends(0)
    (source := lan_site.directory / "secret-name").write_bytes(b"secret-data " * 2000)
    wire = lan_site.directory / "wire"
    for label, options in (("plain", ()), ("keyed", ("--key-file", "key"))):
        lan_site.copy("secret-label", source.name).unlink(missing_ok=True)
        tap = lan_site.run("tap", [sys.executable, "-c", CAPTURE]).says("capturing")
        receiver = lan_site.receive("secret-label", *options)
        sender = lan_site.send(source, "--receivers", 1, *options)
        lan_site.delivers(source, sender, **{"secret-label": receiver})
        until(lambda: wire.stat().st_size > source.stat().st_size)
        tap.signal(signal.SIGKILL)
        tap.ends(-9)
        seen = set(re.findall(rb"secret-(name|data|label)", wire.read_bytes()))
        assert seen == ({b"name", b"data", b"label"} if label == "plain" else set())
