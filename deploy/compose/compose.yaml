# Three markets to watch, on http://127.0.0.1:3000. See docs/operate/deployment.md.
name: brokerd

x-brokerd: &brokerd
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ./markets:/etc/brokerd:ro
  depends_on:
    kafka:
      condition: service_healthy

# 60 days at five minutes a second: a slot every second, for 4.8 hours.
x-replay: &replay
  <<: *brokerd
  entrypoint: [sh, -c]
  command:
    - >-
      brokerd generate --config "$$CONFIG" --days 60 --jobs-per-hour 6 > /tmp/trace.jsonl &&
      exec brokerd replay --config "$$CONFIG" /tmp/trace.jsonl --speed 300

services:
  kafka:
    image: apache/kafka:4.1.0
    # A market never goes back in time, so each start of the replay needs an empty broker.
    command: [sh, -c, rm -rf /tmp/kafka-data && exec /etc/kafka/docker/run]
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LOG_DIRS: /tmp/kafka-data
      KAFKA_LISTENERS: HOST://:9092,STACK://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://127.0.0.1:9092,STACK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,STACK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      # The defaults of these three need more brokers, and no transaction would ever begin.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # A client that came first would otherwise create the state topic without compaction.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      # Each check starts a JVM, which takes seconds on a busy laptop.
      interval: 10s
      timeout: 30s
      retries: 12

  brokerd:
    <<: *brokerd
    command: [run, --clock, events, -c, cloud.toml, -c, planned.toml, -c, quoted.toml]
    restart: on-failure
    ports: ["127.0.0.1:9464:9464"]

  replay-cloud:
    <<: *replay
    environment: { CONFIG: cloud.toml }

  replay-planned:
    <<: *replay
    environment: { CONFIG: planned.toml }

  replay-quoted:
    <<: *replay
    environment: { CONFIG: quoted.toml }

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../../grafana/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    environment:
      # Anyone on this machine may look. No account exists, and so no password.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/business.json
    volumes:
      - ../../grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ../../grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ../../grafana/dashboards:/var/lib/grafana/dashboards:ro
    depends_on: [prometheus]
