//! The status server, its page, metrics and terminal view.
