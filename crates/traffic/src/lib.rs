//! Flow traffic for demonstrations, tests and benchmarks: making it, and sending it at a steady pace.

mod capture;
mod census;
mod flow;
mod generator;
mod pace;
mod record;
#[allow(unsafe_code)]
mod sandbox;
mod sender;
#[allow(unsafe_code)]
mod sys;

pub use capture::CaptureWriter;
pub use census::Census;
pub use generator::{Clock, Export, Generator, MAX_HOSTS, Profile, Totals};
pub use sandbox::{Namespace, Supervised};
pub use sender::{Sender, Sent, Target};
