FROM python:3.11-slim

ARG EXTRAS=""
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY windtune /source/windtune
RUN pip install --no-cache-dir -c /source/constraints.txt "/source${EXTRAS}" \
    && useradd --create-home --uid 1000 windtune

USER 1000
WORKDIR /home/windtune
ENTRYPOINT ["windtune"]
