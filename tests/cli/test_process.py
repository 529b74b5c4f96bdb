"""A receiver's process ends without the interpreter's own tidying up, and must lose nothing by that."""

import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("option", "status", "stream", "text"),
    [("--help", 0, "stdout", "--feedback-loss"), ("--no-such-option", 2, "stderr", "--no-such-option")],
)
def test_a_receivers_status_and_buffered_output_survive(option, status, stream, text):
    buffered = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    command = [sys.executable, "-m", "idnc_net", "receive", option]
    ended = subprocess.run(command, capture_output=True, text=True, env=buffered, timeout=60, check=False)
    assert ended.returncode == status and text in getattr(ended, stream)
