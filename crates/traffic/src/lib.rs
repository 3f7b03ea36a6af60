//! Seeded flow traffic and a paced sender.
