"""A short run of tools/treefaults.py, and proof that it can fail."""

import pytest

from idnc_net.net.trees import folders, placing, survey
from tools.treefaults import soak


@pytest.mark.parametrize("first_seed", [0, 20])
def test_random_schedules(first_seed):
    assert {seed: failure for seed in range(first_seed, first_seed + 20) if (failure := soak(seed))} == {}


FLAWS = {
    "directories keep their working mode": (placing.Placing, "_finish_directory", "not the source's"),
    "an earlier run's leavings are ignored": (survey.Survey, "_look_at_stages", "without faults failed"),
    "stages are left behind": (folders.Folders, "remove_stages", "has left or lacks"),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_it_notices_when(flaw, monkeypatch):
    owner, name, finding = FLAWS[flaw]
    monkeypatch.setattr(owner, name, lambda *_, **__: None)
    assert any(finding in (soak(seed) or "") for seed in range(200))
