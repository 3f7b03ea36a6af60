//! Captures, sockets, Kafka, and every output.
