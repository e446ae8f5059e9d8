# Any image with Go, a shell and CA roots at Debian's path will do.
ARG BUILDER=docker.io/library/golang:1.26

# Without --platform=$BUILDPLATFORM, which only BuildKit knows.
FROM $BUILDER AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -o /out/pcscf \
      -ldflags "-s -w -X github.com/pcscf/pcscf/internal/ops/version.release=$VERSION" ./cmd/pcscf \
 && mkdir /out/records

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/pcscf /usr/local/bin/
# For call records. A new volume mounted here takes this owner.
COPY --from=build --chown=65532:65532 /out/records /var/lib/pcscf
ENV PATH=/usr/local/bin
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 65532:65532
EXPOSE 5060/udp 5060/tcp 5062/udp 5062/tcp 8060/tcp
ENTRYPOINT ["/usr/local/bin/pcscf"]
CMD ["serve", "--config", "/etc/pcscf/pcscf.yaml"]
