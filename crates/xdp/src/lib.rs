//! Receiving UDP datagrams through AF_XDP.
//!
//! [`Steering`] puts the program in `bpf/` on an interface, and opens a [`Queue`] for each receive queue.
//! What the program does not redirect reaches the kernel as usual, so a UDP socket on the same ports completes it.

/// The Internet checksum.
mod checksum;
/// Failures, each with its remedy.
mod error;
/// Checking a frame's headers, as the kernel would have.
mod frame;
/// Questions about a network interface.
#[allow(unsafe_code)]
mod interface;
/// The loaded program and its maps.
#[allow(unsafe_code)]
mod program;
/// Turning a socket's frames into datagrams.
mod queue;
/// The UMEM and the rings of one AF_XDP socket.
#[allow(unsafe_code)]
mod rings;
/// The program on an interface.
mod steering;
#[cfg(test)]
mod tests;

pub use error::Error;
pub use frame::{BadFrame, Datagram};
pub use interface::Interface;
pub use ipnet::IpNet;
pub use queue::Queue;
pub use steering::{Counters, Mode, Settings, Steering};
