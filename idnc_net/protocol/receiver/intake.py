"""What a receiver does with every transmission: the C extension where it is built, and otherwise its twin."""

try:
    from idnc_net.protocol.receiver._intake import Intake
except ImportError:
    from idnc_net.protocol.receiver.intake_twin import Intake

__all__ = ["Intake"]
