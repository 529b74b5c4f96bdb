"""The C kernel and its numpy twin, held to the literal graph."""

import importlib.util
import math
import os
import random
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from idnc_net.coding import graph, search, twin
from idnc_net.coding.matrix import bits, bitset_of
from idnc_net.coding.priority import URGENCIES, priorities
from tests.coding.strategies import situations

BUILT = importlib.util.find_spec("idnc_net.coding._kernel") is not None
kernel = importlib.import_module("idnc_net.coding._kernel") if BUILT else None
BACKENDS = [twin, kernel] if BUILT else [twin]
needs_kernel = pytest.mark.skipif(not BUILT and not os.environ.get("CI"), reason="the C kernel is not built")


def arguments(situation):
    return situation.matrix.packets, situation.matrix.wants, situation.matrix.has


@settings(max_examples=300)
@given(situations(), st.sampled_from([0, 1, 2, 2.5, 3, 16]))
def test_mwvs_picks_the_literal_clique(situation, alpha):
    literal = graph.mwvs(situation.matrix, situation.erasure, alpha)
    for backend in BACKENDS:
        packets = backend.mwvs(*arguments(situation), situation.erasure, alpha)
        assert packets == literal.packets
        assert situation.matrix.targets(packets) == dict(literal.clique)


@given(situations(), st.sampled_from(list(URGENCIES)))
def test_the_greedy_baselines_pick_the_literal_clique(situation, name):
    literal = graph.greedy_search(situation.matrix, priorities(name, situation))
    for backend in BACKENDS:
        assert backend.greedy(*arguments(situation), URGENCIES[name](situation)) == literal.packets


@given(situations())
def test_the_clique_is_maximal_and_instantly_decodable(situation):
    matrix = situation.matrix
    packets = search.mwvs(matrix, situation.erasure)
    clique = matrix.targets(packets).items()
    edges = graph.idnc_graph(matrix)
    assert clique
    for receiver, packet in clique:
        assert set(packets) - set(matrix.has_set(receiver)) == {packet}
        assert set(clique) - set(edges[receiver, packet]) == {(receiver, packet)}
    assert not set.intersection(*(set(edges[vertex]) for vertex in clique))


@needs_kernel
@settings(max_examples=30)
@given(situations(max_receivers=60, widths=(40, 300)))
def test_kernel_and_twin_agree_where_the_graph_is_too_large(situation):
    given = (*arguments(situation), situation.erasure, 2.0)
    assert kernel.mwvs(*given) == twin.mwvs(*given)


@needs_kernel
@settings(max_examples=300)
@given(situations(max_receivers=20), st.booleans())
def test_kernel_and_twin_agree_on_mwvs_plus(situation, keeping):
    given = (*arguments(situation), situation.erasure, situation.kept if keeping else ())
    assert kernel.plus(*given) == twin.plus(*given)


@needs_kernel
@pytest.mark.parametrize("seed", range(10))
def test_they_agree_with_many_kept_xors_and_wants_beyond_reach(seed):
    draw, packets = random.Random(seed), 130
    wants = [draw.getrandbits(packets) for _ in range(8)]
    has = [(1 << packets) - 1 ^ row for row in wants]
    kept = [[bitset_of(draw.sample(list(bits(row)), 3)) for _ in range(40)] for row in wants]
    given = (packets, wants, has, [0.3] * len(wants), kept)
    assert kernel.plus(*given) == twin.plus(*given)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_wanted_packet_is_sent_though_the_kept_xors_determine_it(backend):
    assert backend.plus(3, [0b111], [0], [0.1], [[0b011, 0b111, 0b110]]) == [0]


@pytest.mark.parametrize("backend", BACKENDS)
def test_nothing_wanted_is_nothing_chosen(backend):
    assert backend.mwvs(3, [0], [7], [0.1], 2) == backend.greedy(3, [0], [7], [1]) == []
    assert backend.plus(3, [0], [7], [0.1], ()) == backend.mwvs(0, [], [], [], 2) == []


@needs_kernel
@pytest.mark.parametrize(
    ("error", "given"),
    [
        (ValueError, (-1, [1], [0], [0.1], 2)),
        (ValueError, (1 << 30, [1], [0], [0.1], 2)),
        (ValueError, (2, [4], [0], [0.1], 2)),
        (ValueError, (100, [1], [1 << 100], [0.1], 2)),
        (OverflowError, (100, [1 << 128], [0], [0.1], 2)),
        (OverflowError, (2, [-1], [0], [0.1], 2)),
        (ValueError, (2, [1], [1], [0.1], 2)),
        (ValueError, (2, [1, 1], [0], [0.1, 0.1], 2)),
        (ValueError, (2, [1], [0], [], 2)),
        (ValueError, (2, [1], [0], [1.0], 2)),
        (ValueError, (2, [1], [0], [math.nan], 2)),
        (ValueError, (2, [1], [0], [0.1], math.nan)),
        (ValueError, (2, [1], [0], [0.1], 17)),
        (TypeError, (100, ["1"], [0], [0.1], 2)),
        (TypeError, (2, None, [0], [0.1], 2)),
        (TypeError, (2, [1], [0], [0.1])),
    ],
)
def test_the_kernel_refuses_bad_arguments(error, given):
    with pytest.raises(error):
        kernel.mwvs(*given)


@pytest.mark.parametrize(
    ("selector", "expected"),
    [pytest.param("", "C kernel []", marks=needs_kernel), ("numpy", "numpy ['numpy']")],
)
def test_the_selector_in_use_and_what_it_imports(selector, expected):
    code = """if True:
        import sys
        import idnc_net.policies
        from idnc_net.coding import kept, matrix, policies, policy, search
        for each in policies.built_in().values():
            each.pick(policy.Situation(matrix.FeedbackMatrix.from_wants(2, [1, 2]), [0.1, 0.2], 2))
        print(search.SELECTOR, [name for name in ("numpy", "networkx") if name in sys.modules])
    """
    environment = os.environ | {"IDNC_SELECTOR": selector}
    assert (
        subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == expected
    )
