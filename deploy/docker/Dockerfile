# From the project's root: docker build -f deploy/docker/Dockerfile -t waypost .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --features kubernetes

FROM debian:bookworm-slim
COPY --from=build /src/target/release/waypost /usr/local/bin/waypost
# On the host's network, only a capability on the file lets a user other than root have port 53.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libcap2-bin \
    && rm -rf /var/lib/apt/lists/* \
    && setcap cap_net_bind_service=+ep /usr/local/bin/waypost \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/waypost
USER 10001:10001
ENV WAYPOST_CONFIG=/etc/waypost/cdn.toml
# Without this line, Docker takes any `docker kill` for a stop, a reload too, and restarts the container no more.
STOPSIGNAL SIGTERM
ENTRYPOINT ["waypost"]
CMD ["--help"]
