"""`idnc doctor`: test the network between hosts."""

from __future__ import annotations

from typing import Annotated

import typer

from idnc_net.cli import options
from idnc_net.cli.display.lines import say, tell
from idnc_net.errors import UsageError
from idnc_net.net.udp.interfaces import DEFAULT_GROUP
from idnc_net.units import parse_seconds

EXAMPLES = """
idnc doctor              # on each of two or more hosts
idnc doctor --peers 3    # on each of four hosts
idnc doctor --from HOST  # beside a sender that runs there
"""


def command(
    peers: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="Expect N other hosts. Unless given, listen until nobody new has come for 3 s."
        ),
    ] = None,
    from_: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="HOST[:PORT]",
            help="Instead, ask a running sender how it would serve this host.",
        ),
    ] = None,
    group: options.Group = DEFAULT_GROUP,
    interface: options.Interface = None,
    key_file: options.KeyFile = None,
    timeout: Annotated[str, typer.Option(metavar="SECONDS", help="How long to wait for the others.")] = "30",
    ttl: options.Ttl = 1,
    transport: options.TransportName = None,
) -> int:
    """Test the network: run it on two or more hosts, and they find each other."""
    from idnc_net.cli.running import run_until_signal
    from idnc_net.net.doctor.checks import MOST_PEERS, Checkup
    from idnc_net.net.doctor.direct import examine
    from idnc_net.net.doctor.findings import Finding, Level, diagnose

    wait_s = parse_seconds(timeout, "--timeout")
    if peers is not None and not 1 <= peers <= MOST_PEERS:
        raise UsageError(f"--peers: {peers} is out of range; give 1 to {MOST_PEERS}")
    network = options.network_from(group, interface, key_file, None, transport, ttl)
    findings: list[Finding] = []

    async def test() -> None:
        if from_ is None:
            await (checkup := Checkup(network, peers, wait_s, tell)).run()
            findings.extend(diagnose(checkup.evidence))
        else:
            findings.extend(await examine(from_, network))

    if from_ is not None and peers is not None:
        raise UsageError("--from asks one sender, and needs no other doctors: leave out --peers")
    if run_until_signal(test()):
        return 130
    for finding in findings:
        say(f"{finding.level:8}{finding.text}", indent=8)
    is_healthy = all(finding.level is not Level.FAULT for finding in findings)
    print("healthy" if is_healthy else "not healthy")
    return 0 if is_healthy else 1
