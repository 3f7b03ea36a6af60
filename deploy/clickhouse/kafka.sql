-- Feeds the tables of `flowfold check --clickhouse` from a Kafka output in JSON.
-- Make those tables first, and set the brokers and the topic here.

CREATE TABLE IF NOT EXISTS flowfold_kafka (line String)
ENGINE = Kafka
SETTINGS
    kafka_broker_list = 'k1:9092',
    kafka_topic_list = 'aggregates',
    kafka_group_name = 'clickhouse',
    kafka_format = 'JSONAsString',
    kafka_flush_interval_ms = 1000;

CREATE MATERIALIZED VIEW IF NOT EXISTS flowfold_kafka_view TO flowfold_rows AS
SELECT line FROM flowfold_kafka;
