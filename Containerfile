FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/image-root target/release/atlas-audit /image && mv /image/var/lib /state

FROM scratch
COPY --from=build /image /
# --chown does not change a directory that already exists, so the volume's directory is copied in a separate step.
COPY --from=build --chown=65532:65532 /state /var/lib
USER 65532:65532
# The daemon writes only to the volume, so the root file system can be read-only.
ENV STATE_DIRECTORY=/var/lib/atlas-audit TMPDIR=/var/lib/atlas-audit
VOLUME ["/var/lib/atlas-audit"]
HEALTHCHECK --interval=1m --timeout=20s --start-period=15m CMD ["/usr/bin/atlas-audit", "healthcheck"]
ENTRYPOINT ["/usr/bin/atlas-audit"]
CMD ["run"]
