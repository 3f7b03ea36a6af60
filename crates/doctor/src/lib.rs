//! Judges whether a host is fit to run a mediator.
