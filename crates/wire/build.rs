//! Turns the IANA registry into the element table.

use std::fmt::Write as _;
use std::{env, error::Error, fs, path::Path};

const REGISTRY: &str = "registry/iana-ipfix-elements.csv";

fn variant(name: &str) -> String {
    let (head, tail) = name.split_at(1);
    head.to_uppercase() + tail
}

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={REGISTRY}");
    let mut table = String::from("&[\n");
    let mut constants = String::new();
    for line in fs::read_to_string(REGISTRY)?.lines().skip(1) {
        let [id, name, data_type, semantics, units, _status] = line.split(',').collect::<Vec<_>>()[..] else {
            return Err(format!("{REGISTRY}: expected six columns in {line:?}").into());
        };
        let semantics = variant(if semantics.is_empty() { "default" } else { semantics });
        writeln!(
            table,
            "Element {{ id: ElementId::iana({id}), name: {name:?}, data_type: DataType::{}, \
             semantics: Semantics::{semantics}, units: {units:?} }},",
            variant(data_type)
        )?;
        writeln!(constants, "pub const {name}: ElementId = ElementId::iana({id});")?;
    }
    let out = env::var("OUT_DIR")?;
    fs::write(Path::new(&out).join("registry.rs"), table + "]")?;
    fs::write(Path::new(&out).join("constants.rs"), constants)?;
    Ok(())
}
