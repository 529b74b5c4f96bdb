"""`idnc doctor --from HOST`: how this host would be served by the sender there. It takes no part in the transfer."""

from __future__ import annotations

import asyncio
import secrets
import socket
from contextlib import ExitStack, suppress

from idnc_net.errors import UsageError
from idnc_net.net.doctor.findings import Finding, Level
from idnc_net.net.options import Network
from idnc_net.net.udp.direct import NamedSender, family_of, find_sender
from idnc_net.net.udp.interfaces import find_route, parse_group, with_origin
from idnc_net.net.udp.sockets import direct_socket, group_socket
from idnc_net.net.udp.transport import address_of, socket_address
from idnc_net.protocol.advice import KEY_ADVICE
from idnc_net.protocol.events import Address
from idnc_net.protocol.wire.asking import FIRST_ASK_BYTES
from idnc_net.protocol.wire.codec import STRANGERS, Codec, read_header
from idnc_net.protocol.wire.messages import Ask, Malformed, Offer
from idnc_net.text import printable

_ASKS, _ASK_GAP_S = 8, 0.2
_LISTEN_S = 1.5  # six announcements, or more


async def examine(given: str, network: Network) -> list[Finding]:
    sender = await find_sender(given, parse_group(network.group)[1])
    why_silent = asyncio.create_task(sender.why_silent())
    findings = []
    for address, (transfer, answer) in (await _ask(sender, network)).items():
        who = f"the sender at {address.host}, port {address.port},"
        if isinstance(answer, str):
            findings.append(Finding(Level.FAULT, f"{who} answers, but {answer}"))
        elif address not in sender.addresses:
            findings.append(Finding(Level.FAULT, f"no sender answers on port {sender.port}, but {who} does"))
        else:
            interface = network.interface or sender.interface_towards(address)
            findings.append(_verdict(who, answer, await _hears(answer, transfer, interface)))
    if findings:
        why_silent.cancel()
    return findings or [Finding(Level.FAULT, await why_silent)]


def _verdict(who: str, offer: Offer, is_heard: bool) -> Finding:
    about = f"{who} offers '{printable(offer.name)}' on {printable(offer.group)}"
    if is_heard:
        return Finding(Level.OK, f"{about}, and its multicast arrives: this host is served by multicast")
    if offer.offers_unicast:
        return Finding(
            Level.OK, f"{about}, and its multicast does not arrive: this host is served by unicast"
        )
    return Finding(Level.FAULT, f"{about}, but its multicast does not arrive: start it with --unicast")


async def _ask(sender: NamedSender, network: Network) -> dict[Address, tuple[int, Offer | str]]:
    answers: dict[Address, tuple[int, Offer | str]] = {}
    own = secrets.randbits(64)
    with ExitStack() as stack:
        sockets = {
            family: stack.enter_context(direct_socket(family)) for family in set(map(family_of, sender.hosts))
        }
        for number in range(1, _ASKS + 1):
            for address in sender.addresses + (sender.likely_addresses if number > _ASKS / 2 else ()):
                with suppress(OSError):
                    ask = STRANGERS.pack(Ask(FIRST_ASK_BYTES), number, own)
                    sockets[family_of(address.host)].sendto(ask, socket_address(address, sender.scope))
            await asyncio.sleep(_ASK_GAP_S)
            for sock in sockets.values():
                for datagram, address in _waiting(sock):
                    with suppress(Malformed):
                        answers[address] = _opened(datagram, network, own)
            if answers and number > 1:
                break
    return answers


def _opened(datagram: bytes, network: Network, own: int) -> tuple[int, Offer | str]:
    header = read_header(datagram)
    try:
        offer = Codec(header.transfer, network.key).unpack(header, datagram)
    except Malformed as error:
        if error.reason in KEY_ADVICE:
            return header.transfer, KEY_ADVICE[error.reason]
        raise
    if not isinstance(offer, Offer) or offer.receiver != own:
        raise Malformed("stale")
    return header.transfer, offer


async def _hears(offer: Offer, transfer: int, interface: str | None) -> bool:
    with (
        suppress(UsageError),
        group_socket(with_origin(find_route(offer.group, interface), offer.source)) as sock,
    ):
        for _ in range(round(_LISTEN_S / _ASK_GAP_S)):
            await asyncio.sleep(_ASK_GAP_S)
            for datagram, _ in _waiting(sock):
                with suppress(Malformed):
                    if read_header(datagram).transfer == transfer:
                        return True
    return False


def _waiting(sock: socket.socket) -> list[tuple[bytes, Address]]:
    found = []
    with suppress(OSError):
        for _ in range(256):
            datagram, source = sock.recvfrom(1 << 14)
            found.append((datagram, address_of(source)))
    return found
