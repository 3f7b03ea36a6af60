//! Tests against the real kernel, each in a network namespace of its own.

pub(crate) mod frames;
mod receiving;
mod verdicts;

use std::io::Write;
use std::process::Command;

use crate::{Mode, Settings};

/// Moves this thread to a new namespace whose loopback has 192.0.2.2 and 2001:db8::2, and returns settings for it.
/// Without the privilege for that it says so and returns `None`, or fails under CI.
#[allow(unsafe_code)]
fn isolated() -> Option<Settings> {
    // SAFETY: this changes only the calling thread's view of the network.
    if unsafe { libc::unshare(libc::CLONE_NEWNET) } != 0 {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs root");
        // Written directly, since the test runner hides what `eprintln!` writes.
        writeln!(std::io::stderr(), "SKIPPED, needs root: {}", std::thread::current().name().unwrap()).unwrap();
        return None;
    }
    ip("link set lo up");
    ip("address add 192.0.2.2/32 dev lo");
    ip("address add 2001:db8::2/128 dev lo nodad");
    Some(Settings {
        interface: "lo".into(),
        ports: vec![2055, frames::PORT],
        mode: Mode::Auto,
        queues: None,
        allow: None,
        frames: 128,
        frame_size: 2048,
        busy_poll: false,
        verify_checksums: true,
        huge_pages: true,
    })
}

fn ip(arguments: &str) {
    assert!(Command::new("ip").args(arguments.split(' ')).status().unwrap().success(), "ip {arguments}");
}
