from idnc_net.protocol.receiver.intake_twin import Intake as Intake
