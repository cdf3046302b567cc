FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --package waymark

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --system --uid 7470 --create-home --home-dir /data waymark
COPY --from=build /source/target/release/waymark /usr/local/bin/
USER 7470
ENV WAYMARK_DATA_DIR=/data WAYMARK_LISTEN=0.0.0.0:7470
VOLUME /data
EXPOSE 7470
ENTRYPOINT ["waymark"]
CMD ["serve"]
