# Two nodes on one PostgreSQL and your bucket. Put a balancer in front of both ports, at WAYMARK_PUBLIC_URL.

x-node: &node
  build: .
  restart: unless-stopped
  depends_on:
    database:
      condition: service_healthy
  # It holds only the key, which the first node to start makes.
  volumes: [key:/data]
  environment:
    WAYMARK_STORE: postgres://waymark@database/waymark?sslmode=disable
    PGPASSWORD: ${PGPASSWORD:?choose a password for the database}
    WAYMARK_BLOBS: ${WAYMARK_BLOBS:?give s3://BUCKET/PREFIX}
    WAYMARK_PUBLIC_URL: ${WAYMARK_PUBLIC_URL:?give the URL of the balancer}
    WAYMARK_ANNOUNCE:
    AWS_ACCESS_KEY_ID:
    AWS_SECRET_ACCESS_KEY:
    AWS_REGION:
    AWS_ENDPOINT:

services:
  first:
    <<: *node
    ports: ["127.0.0.1:7470:7470"]
  second:
    <<: *node
    ports: ["127.0.0.1:7471:7470"]
  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: waymark
      POSTGRES_PASSWORD: ${PGPASSWORD}
    volumes: [database:/var/lib/postgresql/data]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, waymark]
      interval: 2s
      retries: 30

volumes:
  key:
  database:
