//! What is wrong with a configuration, and where.

use std::fmt;
use std::path::PathBuf;

/// Displays as `file:line: setting: cause`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub(crate) file: Option<PathBuf>,
    pub(crate) line: Option<usize>,
    pub(crate) cause: String,
}

impl Error {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { file: None, line: None, cause: cause.into() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}:{line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        // Causes quote the file, which must not reach a terminal as control codes.
        self.cause
            .chars()
            .try_for_each(|c| if c.is_control() { write!(f, "{}", c.escape_debug()) } else { write!(f, "{c}") })
    }
}

impl std::error::Error for Error {}

/// One step of the way from the top of the file to a setting.
#[derive(Clone, Debug)]
pub(crate) enum Place {
    Name(String),
    Index(usize),
    /// The path starts anew here.
    Top,
}

impl From<&str> for Place {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

impl From<usize> for Place {
    fn from(index: usize) -> Self {
        Self::Index(index)
    }
}

/// An error on its way up, gathering its path. The line is looked up from the path at the top.
#[derive(Debug)]
pub(crate) struct Fault {
    pub path: Vec<Place>,
    pub cause: String,
}

pub(crate) type Checked<T> = Result<T, Fault>;

impl From<String> for Fault {
    fn from(cause: String) -> Self {
        Self { path: Vec::new(), cause }
    }
}

impl From<&str> for Fault {
    fn from(cause: &str) -> Self {
        cause.to_owned().into()
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, place) in self.path.iter().enumerate() {
            match place {
                Place::Name(name) if position == 0 => write!(f, "{name}")?,
                Place::Name(name) => write!(f, ".{name}")?,
                Place::Index(index) => write!(f, "[{index}]")?,
                Place::Top => {}
            }
        }
        write!(f, "{}{}", if self.path.is_empty() { "" } else { ": " }, self.cause)
    }
}

impl std::error::Error for Fault {}

pub(crate) trait At<T> {
    /// Says that the error lies within this setting or list item.
    fn at(self, place: impl Into<Place>) -> Checked<T>;
}

impl<T, E: Into<Fault>> At<T> for Result<T, E> {
    fn at(self, place: impl Into<Place>) -> Checked<T> {
        self.map_err(|error| {
            let mut fault = error.into();
            fault.path.insert(0, place.into());
            fault
        })
    }
}

/// Converts every item of a list, and says which one failed.
pub(crate) fn each<I: IntoIterator, T, E: Into<Fault>>(
    items: I,
    mut convert: impl FnMut(I::Item) -> Result<T, E>,
) -> Checked<Vec<T>> {
    items.into_iter().enumerate().map(|(index, item)| convert(item).at(index)).collect()
}

pub(crate) fn require(holds: bool, cause: impl Into<String>) -> Result<(), String> {
    if holds { Ok(()) } else { Err(cause.into()) }
}

pub(crate) fn within<T: PartialOrd + fmt::Display>(value: T, least: T, most: T) -> Result<T, String> {
    if least <= value && value <= most { Ok(value) } else { Err(format!("{value} is not from {least} to {most}")) }
}

/// "unknown `what` `name`", with the nearest valid name, or all of them where none is near and they are few.
pub(crate) fn unknown(what: &str, name: &str, valid: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    const MOST_LISTED: usize = 20;
    let valid: Vec<String> = valid.into_iter().map(|known| known.as_ref().to_owned()).collect();
    let typed: String = name.to_lowercase().chars().take(80).collect();
    let likeness = |known: &String| {
        let known = known.to_lowercase();
        // The first measure is for slips of the hand, the second for names cut short.
        strsim::normalized_damerau_levenshtein(&typed, &known).max(strsim::jaro_winkler(&typed, &known) - 0.2)
    };
    let nearest = valid.iter().rev().map(|known| (likeness(known), known)).max_by(|a, b| a.0.total_cmp(&b.0));
    let hint = match nearest {
        Some((likeness, known)) if likeness >= 0.5 || valid.len() > MOST_LISTED => format!("did you mean `{known}`?"),
        Some(_) => format!("expected one of: {}", valid.join(", ")),
        None => "none is defined".to_owned(),
    };
    format!("unknown {what} `{name}`; {hint}")
}
