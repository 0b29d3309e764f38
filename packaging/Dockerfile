# From the project's top folder: docker build -f packaging/Dockerfile -t mb2u .
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
RUN useradd --uid 10001 --no-create-home mb2u \
    && install -d -o mb2u -m 0700 /var/lib/mb2u /run/mb2u
COPY --from=build /usr/local/bin/mb2u /usr/local/bin/mb2u
# A copy of the binary with the file capabilities that AF_XDP needs. It starts only in a container that is granted those
# capabilities, so it is not the default.
RUN apt-get update && apt-get install -y --no-install-recommends libcap2-bin \
    && rm -r /var/lib/apt/lists && cp /usr/local/bin/mb2u /usr/local/bin/mb2u-xdp \
    && setcap cap_bpf,cap_ipc_lock,cap_net_admin,cap_net_raw=ep /usr/local/bin/mb2u-xdp
USER 10001
ENV STATE_DIRECTORY=/var/lib/mb2u RUNTIME_DIRECTORY=/run/mb2u
# The record of used nonces must outlive the container. VOLUME would give each container a new, empty volume, so the
# sidecar refuses to start until a named volume is mounted: docker run -v mb2u-state:/var/lib/mb2u
ENV MB2U_STATE_NEEDS_VOLUME=1
ENTRYPOINT ["mb2u"]
CMD ["run", "--log-format", "json"]
