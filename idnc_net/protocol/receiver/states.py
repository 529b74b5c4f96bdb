"""A receiver's states, and the changes between them that are allowed."""

from enum import Enum, auto


class State(Enum):
    SEARCHING = auto()
    """It knocks at the transfers that it hears, and none has answered. One that loses its sender before it has
    written anything comes back here."""
    WAITING = auto()
    """It has a sender. It opens its output, learns the size of datagram that arrives, and waits for a pass."""
    RECEIVING = auto()
    """It is in a pass. One that stores blocks goes back to WAITING if it needs more than that pass has brought."""
    COMMITTING = auto()
    """All is read and verified, and the sink is making it durable."""
    PARTING = auto()
    """Its outcome is fixed, and it repeats that until the sender has heard it."""
    DONE = auto()


TRANSITIONS = {
    State.SEARCHING: {State.WAITING, State.DONE},
    State.WAITING: {State.SEARCHING, State.WAITING, State.RECEIVING, State.PARTING, State.DONE},
    State.RECEIVING: {State.SEARCHING, State.WAITING, State.COMMITTING, State.PARTING, State.DONE},
    State.COMMITTING: {State.PARTING, State.DONE},
    State.PARTING: {State.DONE},
    State.DONE: set(),
}
