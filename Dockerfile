# Any base with Python 3.11 or later will do.
ARG BASE=python:3.12-slim

FROM $BASE AS build
COPY . /source
RUN python -m venv /opt/stillwire && /opt/stillwire/bin/pip install --no-cache-dir "/source[heic]"

FROM $BASE
COPY --from=build /opt/stillwire /opt/stillwire
RUN useradd --uid 10001 --create-home stillwire && install -d -o stillwire /pictures /received
USER 10001
ENV PATH=/opt/stillwire/bin:$PATH STILLWIRE_LISTEN=0.0.0.0:7420 STILLWIRE_METRICS=127.0.0.1:9420
EXPOSE 7420/udp 7420/tcp
HEALTHCHECK --interval=10s CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:9420/health', timeout=3)"]
ENTRYPOINT ["stillwire"]
CMD ["serve", "/pictures"]
