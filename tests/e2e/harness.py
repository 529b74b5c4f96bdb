"""Runs real `idnc` processes, on loopback or on a LAN of namespaces, and waits for what they do."""

import hashlib
import json
import os
import random
import select
import subprocess
import sys
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from tests.e2e.forked import Forked

IDNC = [sys.executable, "-m", "idnc_net"]
PATIENCE_S = 120
"""Only a hang takes this long, however loaded the machine."""

_groups = count()


def own_group():
    """A group that no other test, in this process or another, is using."""
    pid, number = os.getpid(), next(_groups)
    return f"239.{128 + pid // 256 % 127}.{pid % 256}.{number % 256}:{20000 + pid % 1000 * 10}"


def payload(size, seed=0):
    return random.Random(seed).randbytes(size)


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return value


def size_of(path):
    with suppress(FileNotFoundError):
        return path.stat().st_size
    return 0


def need_root():
    if os.geteuid() != 0:
        assert not os.environ.get("CI"), "CI must run as root, so that this test is not skipped"
        pytest.skip("needs root")


class Process:
    def __init__(self, popen, stem):
        self.popen, self.stdin, self.stdout = popen, popen.stdin, popen.stdout
        self._stem = stem

    @property
    def log(self):
        return Path(f"{self._stem}.log").read_text()

    @property
    def report(self):
        return json.loads(Path(f"{self._stem}.json").read_text())

    @property
    def outcomes(self):
        return {receiver["name"]: receiver["outcome"] for receiver in self.report["receivers"]}

    @property
    def has_output(self):
        return bool(select.select([self.stdout], [], [], 0)[0])

    def says(self, text, times=1):
        until(lambda: self.popen.poll() is not None or self.log.count(text) >= times)
        assert self.log.count(text) >= times, f"it ended without saying {text!r}"
        return self

    def write(self, data):
        self.stdin.write(data)
        self.stdin.flush()

    def read(self, size=sys.maxsize):
        """So many bytes of its standard output, or all that are left."""
        data = bytearray()
        while len(data) < size:
            assert select.select([self.stdout], [], [], PATIENCE_S)[0], "no output came"
            if not (chunk := os.read(self.stdout.fileno(), min(1 << 20, size - len(data)))):
                break
            data += chunk
        return bytes(data)

    def signal(self, number):
        self.popen.send_signal(number)

    def ends(self, status=0, saying=""):
        ended = self.popen.wait(PATIENCE_S)
        assert ended == status, f"status {ended}, not {status}"
        assert saying in self.log, f"it ended without saying {saying!r}"
        assert "Traceback" not in self.log
        return self


class Site:
    """With a `lan`, hosts take the default interface and group. Without, all share loopback."""

    def __init__(self, directory, lan=None):
        self.directory, self.lan = directory, lan
        self.group = None if lan else own_group()
        self._processes = []

    def file(self, size, name="data.bin", seed=0):
        (path := self.directory / name).write_bytes(payload(size, seed))
        return path

    def set_mtu(self, mtu):
        for host in range(self.lan.receivers + 1):
            self.lan.run(host, f"ip link set eth0 mtu {mtu}")
            self.lan.run("hub", f"ip link set p{host} mtu {mtu}")

    def endless_file(self):
        """At the rates that tests give, this is still being sent when they end."""
        with open(path := self.directory / "data.bin", "wb") as file:
            file.truncate(1 << 30)
            for offset in range(0, 1 << 30, 1 << 17):  # a block of zeros would not be sent
                os.pwrite(file.fileno(), b"\1", offset)
        return path

    def copy(self, label, name="data.bin"):
        return self.directory / label / name

    def partial(self, label):
        return self.copy(label, ".data.bin.idnc-partial-v1")

    def under_way(self, label, size=1):
        until(lambda: size_of(self.partial(label)) >= size)

    def send(self, source, *options, host=0, **how):
        if source == "-":
            how.setdefault("stdin", subprocess.PIPE)
        return self.idnc("sender", ["send", source, *options], host=host, **how)

    def receive(self, label, *options, output=None, host=1, **how):
        """Into the directory `label`, unless given an output."""
        if output == "-":
            how.setdefault("stdout", subprocess.PIPE)
        arguments = ["receive", "--label", label, "--output", output or f"{label}/", *options]
        return self.idnc(label, arguments, host=host, **how)

    def idnc(self, label, arguments, *, program=None, **how):
        """With a `program`, such as IDNC, the interpreter is started afresh."""
        return self.run(label, [*(program or ()), *arguments], forked=not program, **how)

    def run(self, label, argv, *, host=0, env=(), forked=False, **how):
        stem, argv = self.directory / f"{len(self._processes)}-{label}", list(map(str, argv))
        variables = {name: value for name, value in os.environ.items() if not name.startswith("IDNC_")}
        variables.pop("PYTHONDONTWRITEBYTECODE", None)  # or each process would compile the package again
        variables["IDNC_REPORT"] = f"{stem}.json"
        if not self.lan:
            variables |= {"IDNC_INTERFACE": "lo", "IDNC_GROUP": self.group}
        namespace = self.lan and self.lan.ns(host)
        with open(f"{stem}.log", "wb") as log:
            how = {"stdin": subprocess.DEVNULL, "cwd": self.directory, "stderr": log, **how}
            how["env"] = variables | dict(env)
            if forked:
                popen = Forked(argv, namespace, **how)
            else:
                popen = subprocess.Popen(
                    ["ip", "netns", "exec", namespace, *argv] if namespace else argv, **how
                )
        self._processes.append(Process(popen, stem))
        return self._processes[-1]

    def delivers(self, source, sender, **receivers):
        """Everyone ends well, and each directory named holds the source."""
        for process in (sender, *receivers.values()):
            process.ends(0)
        for label in receivers:
            assert sha256(self.copy(label, source.name).read_bytes()) == sha256(source.read_bytes())

    def close(self):
        for process in self._processes:
            process.popen.kill()
            process.popen.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with suppress(OSError):
                    pipe.close()
            print(process.popen.args, process.popen.poll(), process.log, sep="\n")  # shown on failure


def patched(code):
    """The command, after a few lines that stand in for another installation or kernel."""
    return [sys.executable, "-c", f"{code}\nfrom idnc_net.cli.app import main\nmain()"]
