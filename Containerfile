# `npm run image` builds this. Its context is a root file system: podwire and its libraries.
FROM scratch
COPY . /
ENV PATH=/usr/bin
LABEL org.opencontainers.image.title="podwire"
ENTRYPOINT ["/usr/bin/podwire"]
