from collections.abc import Sequence

def mwvs(
    packets: int, wants: Sequence[int], has: Sequence[int], erasure: Sequence[float], alpha: float, /
) -> list[int]:
    """The packets of the clique that MWVS picks, in the order chosen."""

def greedy(packets: int, wants: Sequence[int], has: Sequence[int], urgency: Sequence[float], /) -> list[int]:
    """The same search, with one priority for all of a receiver's vertices."""

def plus(
    packets: int,
    wants: Sequence[int],
    has: Sequence[int],
    erasure: Sequence[float],
    kept: Sequence[Sequence[int]],
    /,
) -> list[int]:
    """The packets that mwvs-plus picks, in the order chosen. An empty `kept` means that nobody keeps any."""

def plan(
    packets: int,
    wants: Sequence[int],
    has: Sequence[int],
    erasure: Sequence[float],
    ripe: int,
    most: int,
    longest: int,
    /,
) -> tuple[list[list[int]], list[int]]:
    """At most `most` XORs of at most `longest` packets, which serve all that is wanted below packet `ripe`.

    Then comes what each receiver still wants. All that it does not want is taken for side information.
    """
