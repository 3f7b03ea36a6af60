//! The descriptors that one program passes to the next at an upgrade, each under a name that says what it is.

use std::io::{self, Seek, Write};
use std::os::fd::{OwnedFd, RawFd};
use std::path::PathBuf;
use std::process::Command;

use anyhow::Context;
use flowfold_sys::{memory_file, pass_descriptor, take_descriptors};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The environment variable that has a [`HandoverList`] as JSON.
pub(crate) const HANDOVER_VARIABLE: &str = "FLOWFOLD_HANDOVER";
/// The version of that list and of its names. Every release must take over from all versions before its own.
pub(crate) const HANDOVER_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct HandoverList {
    version: u32,
    /// A process that has merely inherited the variable has none of the descriptors.
    process: u32,
    program: PathBuf,
    /// Each descriptor's name, its number, and a number whose meaning goes with the name.
    descriptors: Vec<(String, RawFd, u32)>,
}

pub(crate) struct HandedDescriptor {
    pub(crate) name: String,
    pub(crate) descriptor: OwnedFd,
    pub(crate) note: u32,
}

#[derive(Default)]
pub(crate) struct Handover(Mutex<Vec<HandedDescriptor>>);

impl Handover {
    /// What the previous program has passed, and the path that it was started by.
    pub(crate) fn inherited() -> anyhow::Result<Option<(Self, PathBuf)>> {
        let Ok(text) = std::env::var(HANDOVER_VARIABLE) else { return Ok(None) };
        let list: HandoverList =
            serde_json::from_str(&text).with_context(|| format!("{HANDOVER_VARIABLE} is not valid"))?;
        if list.process != std::process::id() {
            return Ok(None);
        }
        let taken = take_descriptors(&Vec::from_iter(list.descriptors.iter().map(|&(_, number, _)| number)));
        let handed =
            |((name, _, note), taken): (_, Option<OwnedFd>)| Some(HandedDescriptor { name, descriptor: taken?, note });
        Ok(Some((Self(Mutex::new(list.descriptors.into_iter().zip(taken).filter_map(handed).collect())), list.program)))
    }

    pub(crate) fn add(&self, name: String, descriptor: OwnedFd, note: u32) {
        self.0.lock().push(HandedDescriptor { name, descriptor, note });
    }

    /// Adds a file in memory that has these bytes, ready to be read from its start.
    pub(crate) fn add_bytes(&self, name: String, bytes: &[u8]) -> io::Result<()> {
        let mut file = memory_file()?;
        file.write_all(bytes)?;
        file.rewind()?;
        self.add(name, file.into(), 0);
        Ok(())
    }

    pub(crate) fn take(&self, name: &str) -> Option<HandedDescriptor> {
        self.0.lock().extract_if(.., |handed| handed.name == name).next()
    }

    /// The notes of the descriptors whose names begin like this.
    pub(crate) fn notes(&self, start: &str) -> Vec<u32> {
        self.0.lock().iter().filter(|handed| handed.name.starts_with(start)).map(|handed| handed.note).collect()
    }

    /// Closes the descriptors whose names begin like this.
    pub(crate) fn close(&self, start: &str) {
        self.0.lock().retain(|handed| !handed.name.starts_with(start));
    }

    /// Closes the descriptors that nothing has taken.
    pub(crate) fn close_rest(&self) {
        self.0.lock().clear();
    }

    /// Lets the descriptors outlive `exec`, and tells `command` of them.
    pub(crate) fn pass_to(&self, command: &mut Command, program: PathBuf) -> io::Result<()> {
        let pass =
            |handed: &HandedDescriptor| Ok((handed.name.clone(), pass_descriptor(&handed.descriptor)?, handed.note));
        let descriptors = self.0.lock().iter().map(pass).collect::<io::Result<_>>()?;
        let list = HandoverList { version: HANDOVER_VERSION, process: std::process::id(), program, descriptors };
        command.env(HANDOVER_VARIABLE, serde_json::to_string(&list)?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_version_1_is_read() {
        let sample =
            r#"{"version":1,"process":7,"program":"/usr/bin/flowfold","descriptors":[["xdp-link 2 native",9,41]]}"#;
        let list: HandoverList = serde_json::from_str(sample).unwrap();
        assert_eq!((list.version, list.process, list.program), (1, 7, "/usr/bin/flowfold".into()));
        assert_eq!(list.descriptors, [("xdp-link 2 native".to_owned(), 9, 41)]);
    }
}
