"""Wrong usage of send, receive and keygen gets one line and status 2, and touches nothing."""

import os
import shlex
import sys

import pytest

from idnc_net.cli.app import main
from tests.e2e.harness import own_group

REFUSALS = {
    "send": "nothing to send",
    "send missing": "cannot read 'missing': No such file",
    "send 'red\x1b[31m'": "red\\x1b[31m",
    "send /": "no name to arrive under",
    "send data -": "save it as a file",
    "send data /dev/null": "it is a device",
    "send data absent": "cannot read",
    "send . --size 5": "--size is the length of a pipe",
    "send data --frobnicate": "idnc send --help",
    "send data --group nonsense": "--group: 'nonsense' is not an address",
    "send data --group 239.1.2.3:0": "not a usable port",
    "send data --group 239.1.2.3:65535": "not a usable port",
    "send data --group 127.0.0.1:9000": "neither a multicast address nor",
    "send data --group [ff15::1]:9000": "--interface",
    "send data --interface nowhere0": "there is no 'nowhere0' here; choose among lo (127.0.0.1)",
    "send data --interface ''": "--interface",
    "send data --receivers 0": "give 1 to 1000",
    "send data --receivers 1001": "give 1 to 1000",
    "send data --rate 100": "ambiguous",
    "send data --rate 1M --min-rate 2M": "must be below --rate",
    "send data --policy best": "no policy 'best'",
    "send data --alpha nan": "alpha",
    "send data --ttl 0": "--ttl",
    "send data --timeout 1ms": "too short",
    "send data --transport pigeon": "--transport",
    "send data --name ''": "--name",
    "send data --key-file data": "holds no key",
    "send data --report data": "in use by this command",
    "send data --trace data": "in use by this command",
    "send data --report no/such": "cannot write",
    "send /dev/zero --serve": "--serve needs a file",
    "receive --from ''": "give the sender's name",
    "receive --from 127.0.0.1:0": "not a usable port",
    "receive --from 239.1.2.3": "no single host",
    "receive --from fe80::1": "add its interface",
    "receive --from a..b": "is unknown",
    "receive --from 127.0.0.1 --interface nowhere0": "there is no 'nowhere0'",
    "send data --latency 120ms": "leave it out for a file",
    "send /dev/zero --latency 120": "with its unit",
    "send /dev/zero --latency 1s --min-rate 1M": "leave out --min-rate",
    "send udp://127.0.0.1": "has no port",
    "send udp://127.0.0.1:5000?pkt_size=1316": "leave out the options",
    "send udp://127.0.0.1:5000 data": "send it alone",
    "send udp://192.0.2.1:5000": "cannot listen on",
    "receive -o udp://:6000": "give the address to send to",
    "receive -o udp://127.0.0.1:6000 --serve": "give a directory",
    "receive out.bin": "give --output out.bin",
    "receive - --live": "give --output -",
    "receive 'my file'": "give --output 'my file'",
    "receive -o data": "give --overwrite",
    "send data --quiet --policy ct --alpha 1 --rate 100": "ambiguous",
    "send data data": "would both arrive as",
    "receive --loss 1": "--loss",
    "receive --loss 20": "ambiguous",
    "receive --feedback-loss -0.1": "--feedback-loss",
    "receive --loss 0.9 --burst 2": "cannot add up",
    "receive --output data": "give --overwrite",
    "receive --output no/such": "not a writable directory",
    "receive --output data/": "--output",
    "receive --output ''": "--output is empty",
    "receive --output - --serve": "give a directory",
    "receive --output new/ --interface nowhere0": "--interface",
    "receive --log-format xml": "--log-format",
    "keygen data": "File exists",
    "keygen no/such": "No such file",
}


@pytest.mark.parametrize(("line", "said"), REFUSALS.items())
def test_refusal(line, said, tmp_path, monkeypatch, capfd):
    (tmp_path / "data").write_text("precious")
    monkeypatch.chdir(tmp_path)
    # Should a refusal be missed, the command stays on loopback and soon ends.
    for name, value in {"INTERFACE": "lo", "GROUP": own_group(), "WAIT": "1", "TIMEOUT": "1"}.items():
        monkeypatch.setenv(f"IDNC_{name}", value)
    monkeypatch.setattr(sys, "argv", ["idnc", *shlex.split(line)])
    monkeypatch.setattr("gc.freeze", lambda: None)
    with pytest.raises(SystemExit) as ending:
        main()
    out, err = capfd.readouterr()
    assert (ending.value.code, out) == (2, "")
    assert err.startswith("idnc: ") and err[:-1].isprintable() and said in err
    assert os.listdir() == ["data"] and (tmp_path / "data").read_text() == "precious"
