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
# No shell in between, so that SIGTERM reaches mfjax.
ENTRYPOINT ["mfjax"]
