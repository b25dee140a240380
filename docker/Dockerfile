# From the repository's root:
#
#   docker build --file docker/Dockerfile --tag pgsindi .

# The SQL parser is C, so both stages need the same libc.
FROM golang:1.26-trixie AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN --mount=type=cache,target=/root/.cache/go-build \
    CGO_ENABLED=1 go build -trimpath -ldflags "-s -w ${VERSION:+-X main.linkedVersion=v${VERSION#v}}" -o /out/bin/pgsindi ./cmd/pgsindi \
 && install -D -m 644 LICENSE /out/share/doc/pgsindi/LICENSE \
 && packaging/notices >/out/share/doc/pgsindi/NOTICES

FROM debian:trixie-slim
# The certificates are for sslmode=verify-full, and curl is for the health check.
RUN apt-get update \
 && apt-get install --yes --no-install-recommends ca-certificates curl \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 10001 pgsindi \
 && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /nonexistent --shell /usr/sbin/nologin pgsindi \
 && install -d -m 700 -o pgsindi -g pgsindi /var/lib/pgsindi
COPY --from=build /out/ /usr/local/

USER 10001:10001
ENV PGSINDI_LISTEN=:6432 PGSINDI_HTTP=:9432
EXPOSE 6432 9432
# The container is healthy once the indexes found at start are loaded. The start period ends then. It is long,
# because an orchestrator restarts an unhealthy container, and that would only begin the load again.
HEALTHCHECK --interval=10s --timeout=5s --start-period=2h \
    CMD ["sh", "-c", "curl --fail --silent --show-error --noproxy '*' \"http://127.0.0.1:${PGSINDI_HTTP##*:}/serving\""]
ENTRYPOINT ["pgsindi"]
CMD ["serve"]
