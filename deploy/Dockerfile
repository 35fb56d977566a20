# From the project's root: docker build -f deploy/Dockerfile --target dpwatch -t dpwatch:0.4.0 .
FROM python:3.12.11-slim-bookworm AS base
WORKDIR /src
COPY pyproject.toml README.md ./
COPY producers producers
COPY stream stream
RUN pip install --no-cache-dir '.[dp-sgd]' && useradd --uid 10001 --create-home dpwatch
WORKDIR /home/dpwatch

FROM base AS example-service
RUN pip install --no-cache-dir gunicorn==23.0.0
COPY examples/service/shop.py ./
USER 10001
EXPOSE 8000
CMD ["gunicorn", "--preload", "--workers", "2", "--bind", "0.0.0.0:8000", "shop:application"]

FROM base AS dpwatch
# The one folder that Compose and Kubernetes leave writable, for `dpwatch report`.
WORKDIR /tmp
USER 10001
EXPOSE 9464
ENTRYPOINT ["dpwatch"]
CMD ["--help"]
