//! The merger, the shards, the checkpoint and the outputs together, on one thread, with a clock and a disk that the
//! tests control.

mod closing;
mod fakes;
mod faulty_disk;
mod hand_off;
mod idle_intervals;
mod ledger;
mod rig;
mod simulation;
