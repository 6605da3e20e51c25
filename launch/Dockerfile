# From the repository's root: docker build --platform linux/amd64 -f launch/Dockerfile -t IMAGE .
FROM python:3.11-slim AS build
WORKDIR /source
COPY . .
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheel .

FROM python:3.11-slim
# Or cuda.
ARG EXTRA=tpu
COPY --from=build /wheel /source/requirements.lock /wheel/
RUN pip install --no-cache-dir --constraint /wheel/requirements.lock "$(echo /wheel/*.whl)[$EXTRA]"
# With its default stacks, libtpu 0.0.42 overflows one while it compiles ResNet-50 for v6e.
ENV LIBTPU_INIT_ARGS="--fibers_default_thread_stack_size=16777216 --xla_internal_thread_stack_size_bytes=16777216"
# No shell in between, so that SIGTERM reaches mfjax.
ENTRYPOINT ["mfjax"]
