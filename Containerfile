FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && deploy/image-root target/release/atlas-audit /image

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /image/var/lib/atlas-audit /var/lib/atlas-audit
USER 65532:65532
# The volume is all that is written to, so the root can be read-only.
ENV STATE_DIRECTORY=/var/lib/atlas-audit TMPDIR=/var/lib/atlas-audit
VOLUME ["/var/lib/atlas-audit"]
HEALTHCHECK --interval=1m --timeout=20s --start-period=15m CMD ["/usr/bin/atlas-audit", "healthcheck"]
ENTRYPOINT ["/usr/bin/atlas-audit"]
CMD ["run"]
