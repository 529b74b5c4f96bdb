# With no image registry, tools/testbed-base makes a base that holds the compiler and the wheels.
ARG BASE=python:3.12-slim

FROM ${BASE} AS build
# The compiler and the dependencies have a layer of their own, which a change to the code leaves alone.
COPY pyproject.toml /src/
RUN (command -v gcc || (apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev)) \
    && python3 -m venv --without-pip /opt/idnc \
    && python3 -c "import tomllib; print(*tomllib.load(open('/src/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" > /tmp/requirements.txt \
    && python3 -m pip --python /opt/idnc/bin/python install --no-compile --requirement /tmp/requirements.txt
COPY . /src
# The extensions are optional to pip, so the first import is what fails a build without them.
# The second leaves bytecode for what the daemons load, the standard library included: their user cannot write it.
RUN python3 -m pip --python /opt/idnc/bin/python install --no-compile --no-deps /src \
    && cp /src/tools/testbed_roles.py /opt/idnc/ \
    && export PYTHONPYCACHEPREFIX=/opt/idnc/bytecode \
    && /opt/idnc/bin/python -P -c "import idnc_net.coding._kernel, idnc_net.net.udp._mmsg, idnc_net.protocol.wire._frames, idnc_net.protocol.receiver._intake" \
    && /opt/idnc/bin/python -P -c "import structlog, idnc_net.cli.app, idnc_net.cli.commands.send, idnc_net.cli.commands.receive"

FROM ${BASE}
COPY --from=build /opt/idnc /opt/idnc
ENV PATH=/opt/idnc/bin:$PATH PYTHONPYCACHEPREFIX=/opt/idnc/bytecode
USER 65534:65534
ENTRYPOINT ["idnc"]
