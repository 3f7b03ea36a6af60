//! Each stage's own cases, on two live shards whose time the tests set.

mod allowances;
mod decoding;
mod distributing;
mod enriching;
mod known_keys;
mod merging;
mod naming;
mod rig;
mod saving;
