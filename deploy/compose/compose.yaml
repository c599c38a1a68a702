# Kafka, subtle and Alertmanager on one machine, fed with a generated stream:
#
#   docker compose -f deploy/compose/compose.yaml up --build
#
# The alert shows at http://localhost:9093. Your own producers reach Kafka at localhost:9092.
name: subtle

x-subtle: &subtle
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
    target: command

services:
  kafka:
    image: apache/kafka:4.1.2
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: HOST://:9092,STACK://:19092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: HOST://localhost:9092,STACK://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: HOST:PLAINTEXT,STACK:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: STACK
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:19093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "localhost:9092", --list]
      interval: 10s
      timeout: 30s
      retries: 12

  topic:
    <<: *subtle
    command: [simulate, "kafka://kafka:19092/shop", --create, --rows, "0"]
    depends_on:
      kafka: { condition: service_healthy }

  # Remove this service to analyse your own events.
  simulate:
    <<: *subtle
    command: [simulate, "kafka://kafka:19092/shop", --rate, "500"]
    depends_on:
      topic: { condition: service_completed_successfully }

  subtle:
    <<: *subtle
    command:
      - run
      - kafka://kafka:19092/shop
      - --config=/etc/subtle/subtle.toml
      - --state-dir=/data/state
      - --output=/data/events.jsonl
      - --output=alertmanager+http://alertmanager:9093
    volumes:
      - ./subtle.toml:/etc/subtle/subtle.toml:ro
      - subtle:/data
    restart: unless-stopped
    stop_grace_period: 1m
    depends_on:
      topic: { condition: service_completed_successfully }

  alertmanager:
    image: prom/alertmanager:v0.28.1
    command:
      - --config.file=/etc/alertmanager/alertmanager.yml
      - --storage.path=/alertmanager
      - --data.retention=768h
      - --cluster.listen-address=
    ports: ["127.0.0.1:9093:9093"]
    volumes:
      - ../alertmanager:/etc/alertmanager:ro
      - alertmanager:/alertmanager
    restart: unless-stopped

volumes:
  kafka: {}
  subtle: {}
  alertmanager: {}
