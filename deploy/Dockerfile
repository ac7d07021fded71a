# From the repository's root: docker build -f deploy/Dockerfile -t dgproxy .

FROM python:3.11-slim-bookworm AS build
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY pyproject.toml setup.py README.md ./
COPY proxy proxy
# If the compiler fails, pip still installs the slower plain Python. An image should not hide that.
RUN python -m venv /opt/dgproxy \
    && /opt/dgproxy/bin/pip install --no-cache-dir '.[redis]' \
    && /opt/dgproxy/bin/python -I -c 'from proxy.build import COMPILED; assert COMPILED'

FROM python:3.11-slim-bookworm
RUN groupadd --gid 10001 dgproxy \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/dgproxy --shell /usr/sbin/nologin dgproxy \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/dgproxy
COPY --from=build /opt/dgproxy /opt/dgproxy
ENV PATH=/opt/dgproxy/bin:$PATH
ENV DGPROXY_CONFIG=/etc/dgproxy/dgproxy.toml
USER 10001:10001
EXPOSE 3868 5868 9464
HEALTHCHECK --interval=15s --timeout=10s --start-period=300s CMD ["dgproxy", "status"]
ENTRYPOINT ["dgproxy"]
CMD ["run"]
