from idnc_net.protocol.wire.frames_twin import combine as combine
from idnc_net.protocol.wire.frames_twin import crc32 as crc32
from idnc_net.protocol.wire.frames_twin import frame as frame
from idnc_net.protocol.wire.frames_twin import split as split
from idnc_net.protocol.wire.frames_twin import store as store
