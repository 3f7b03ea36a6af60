//! CPU pinning, node-bound huge-page memory and topology.
