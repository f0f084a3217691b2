# Set POSTGRES_PASSWORD and WINDTUNE_DASHBOARD_PASSWORD in .env (chmod 600), then:
#   docker compose up --scale worker=4
x-database: &database
  WINDTUNE_STORAGE: postgresql://windtune@postgres/windtune
  PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}

x-windtune: &windtune
  build: .
  init: true
  restart: unless-stopped
  environment: *database
  depends_on:
    postgres:
      condition: service_healthy

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: windtune
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:5432:5432"]
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, windtune]
      interval: 3s
      retries: 20

  worker:
    <<: *windtune
    command: [worker, --wait, --workers, "1"]

  gpu-worker:
    <<: *windtune
    profiles: [gpu]
    build:
      context: .
      args:
        EXTRAS: "[gpu]"
    command: [worker, --wait, --gpus, all]
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}

  dashboard:
    <<: *windtune
    command: [dashboard, --host, 0.0.0.0, --port, "8080"]
    environment:
      <<: *database
      WINDTUNE_DASHBOARD_PASSWORD: ${WINDTUNE_DASHBOARD_PASSWORD:?set it in .env}
    ports: ["127.0.0.1:8080:8080"]

volumes:
  database:
