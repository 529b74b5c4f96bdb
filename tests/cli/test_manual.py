"""The manual of send and receive keeps up with the code."""

import ast
import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path
from typing import get_type_hints

import pytest

from idnc_net.cli.commands import receive, send
from idnc_net.protocol.wire import limits
from tests.e2e.harness import Site

ROOT = Path(__file__).parents[2]
USAGE = (ROOT / "docs" / "usage.md").read_text()


@pytest.mark.parametrize("module", [send, receive])
def test_every_option_is_described(module):
    for name, hint in get_type_hints(module.command, include_extras=True).items():
        if name not in ("paths", "return"):
            name = name.rstrip("_")
            assert hint.__metadata__[0].envvar == f"IDNC_{name.upper()}"
            assert f"| `--{name.replace('_', '-')}" in USAGE


def test_every_limit_is_stated():
    stated = re.findall(r"\d[\d,]*\d", USAGE.split("## Limits")[1].split("##")[0])
    for name, value in vars(limits).items():
        if name.isupper():
            assert f"{value:,}" in stated, name


def test_every_message_that_is_looked_up_is_a_real_one():
    nodes = (
        node for path in (ROOT / "idnc_net").rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))
    )
    texts = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs" / "troubleshooting.md").read_text(), re.MULTILINE)
    messages = {message for cell in cells for message in re.findall(r"`(.*?)`", cell)}
    composed = {"No space left on device", "Broken pipe", "receiver lost", 'chosen="by the routing table"'}
    assert {message for message in messages if message not in texts} <= composed < messages


def test_the_systemd_unit_refuses_to_run_without_its_key(tmp_path):
    (command,) = re.findall(r"^ExecStart=\S+ (.*)", USAGE, re.MULTILINE)
    assert not set(command) & set("%$"), "an older systemd may not know what to put there"
    words = [f"{tmp_path}{word}" if word.startswith("/") else word for word in command.split()]
    with closing(Site(tmp_path)) as site:
        site.idnc("unit", words).ends(2, "etc/idnc.key")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_the_systemd_unit_is_sound(tmp_path):
    (unit,) = re.findall(r"```ini\n(.*?)```", USAGE, re.DOTALL)
    (path := tmp_path / "idnc-receive.service").write_text(unit.replace("/usr/local/bin/idnc", "/bin/true"))
    checked = subprocess.run(["systemd-analyze", "verify", path], capture_output=True, text=True)
    assert checked.returncode == 0 and path.name not in checked.stderr, checked.stderr
