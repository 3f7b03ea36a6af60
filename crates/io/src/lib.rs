//! Every input but AF_XDP, and every output.

mod capture;
mod encode;
mod encoded_file;
mod kafka;
mod receipt;
mod rows;
mod sink;
mod store;
mod stream;
mod sys;
#[cfg(test)]
mod testing;
mod tls;
mod udp;
mod writer;

pub use capture::{Capture, CaptureError, CaptureOptions, Captured, Chunk, Stretch};
pub use encode::{clickhouse_table, json_rows};
pub use receipt::{Outcome, Receipt};
pub use sink::{Sink, SinkContext, SinkStats};
pub use stream::{Connection, Delivery, InputStats, Intake, StreamInput};
pub use udp::{Datagram, UdpReceiver};
pub use writer::Writer;

/// No holder of a lock in this crate leaves its data half changed, so a poisoned lock is still good.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Unix milliseconds.
fn wall_clock() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// Waits for a thread to end, and says whether it did.
fn ends_by(thread: &std::thread::JoinHandle<()>, deadline: std::time::Instant) -> bool {
    while !thread.is_finished() && std::time::Instant::now() < deadline {
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    thread.is_finished()
}
