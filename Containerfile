FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/image-root target/release/atlas-audit /image && mv /image/var/lib /state

FROM scratch
COPY --from=build /image /
# --chown leaves a folder that already exists as it is, so the volume's is not part of the first copy.
COPY --from=build --chown=65532:65532 /state /var/lib
USER 65532:65532
# The volume is all that is written to, so the root can be read-only.
ENV STATE_DIRECTORY=/var/lib/atlas-audit TMPDIR=/var/lib/atlas-audit
VOLUME ["/var/lib/atlas-audit"]
HEALTHCHECK --interval=1m --timeout=20s --start-period=15m CMD ["/usr/bin/atlas-audit", "healthcheck"]
ENTRYPOINT ["/usr/bin/atlas-audit"]
CMD ["run"]
