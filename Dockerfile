FROM python:3.11-slim

# LightGBM's wheel needs OpenMP, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=""
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY windtune /source/windtune
RUN pip install --no-cache-dir -c /source/constraints.txt "/source${EXTRAS}" \
    && useradd --create-home --uid 1000 windtune

USER 1000
WORKDIR /home/windtune
ENTRYPOINT ["windtune"]
