# From the top of the repository: docker build -f ops/docker/Dockerfile -t rowhouse .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && strip target/release/rowhouse

FROM debian:bookworm-slim
RUN useradd --uid 10001 --user-group rowhouse \
 && install -d -o rowhouse -g rowhouse -m 700 /data /secrets /tls
COPY --from=build /source/target/release/rowhouse /usr/local/bin/
USER 10001:10001
ENV ROWHOUSE_DATA_DIR=/data
VOLUME /data
EXPOSE 7400 7400/udp 7401 7402
ENTRYPOINT ["rowhouse"]
CMD ["node"]
