//! The YAML settings, their defaults and their validation.
