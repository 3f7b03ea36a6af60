//! Templates, plans, intervals, tables and merging.
