# The default target computes on the CPU. `--target cuda` adds the libraries that a GPU needs.

# The runtime's C library must be no older than the builder's.
ARG RUST_IMAGE=docker.io/library/rust:1.95-slim-trixie
ARG PYTHON_IMAGE=docker.io/library/python:3.13-slim-trixie
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian13:nonroot

# The workspace with every crate emptied. An edit to the code leaves it as it was.
FROM ${RUST_IMAGE} AS outline
WORKDIR /src
COPY . .
RUN find . ! -type d ! -name 'Cargo.*' ! -name config.toml ! -name lib.rs ! -name main.rs ! -name build.rs -delete \
    && find . -type d -empty -delete \
    && echo 'fn main() {}' >/tmp/empty.rs \
    && find . -name '*.rs' -exec cp /tmp/empty.rs {} \;

FROM ${RUST_IMAGE} AS build
WORKDIR /src
COPY --from=outline /src .
RUN cargo build --release --locked --package lossfold
COPY . .
# Cargo goes by file times, and the sources are older than what it built from the outline.
RUN find crates -name '*.rs' -exec touch {} + \
    && cargo build --release --locked --package lossfold \
    && install -D --strip target/release/lossfold /out/lossfold \
    && mkdir /out/state

# NVIDIA's wheels hold just the libraries. The driver comes from the host.
FROM ${PYTHON_IMAGE} AS cuda-libraries
RUN python3 -m pip install --no-cache-dir --target /wheels \
        nvidia-cuda-nvrtc-cu12==12.9.86 nvidia-cufft-cu12==11.4.1.4 nvidia-nvjitlink-cu12==12.9.86 \
    && mkdir /out \
    && mv /wheels/nvidia/*/lib/libnvrtc.so.12 /wheels/nvidia/*/lib/libnvrtc-builtins.so.12.9 \
        /wheels/nvidia/*/lib/libcufft.so.11 /wheels/nvidia/*/lib/libnvJitLink.so.12 /wheels/*.dist-info /out

FROM ${RUNTIME_IMAGE} AS runtime
COPY --from=build /out/lossfold /usr/local/bin/lossfold
COPY --from=build --chown=65532:65532 /out/state /var/lib/lossfold
COPY LICENSE /usr/share/doc/lossfold/LICENSE
USER 65532:65532
WORKDIR /var/lib/lossfold
ENV LOSSFOLD_LISTEN=0.0.0.0:50051 \
    LOSSFOLD_METRICS_LISTEN=0.0.0.0:9464 \
    LOSSFOLD_HEALTH_LISTEN=127.0.0.1:50052
EXPOSE 50051 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=5m \
    CMD ["/usr/local/bin/lossfold", "health", "--server", "127.0.0.1:50052"]
ENTRYPOINT ["/usr/local/bin/lossfold"]
CMD ["serve"]

FROM runtime AS cuda
COPY --from=cuda-libraries /out /usr/local/cuda/lib64
# Some clusters mount the driver in /usr/local/nvidia.
ENV LD_LIBRARY_PATH=/usr/local/cuda/lib64:/usr/local/nvidia/lib64 \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility

FROM runtime AS cpu
