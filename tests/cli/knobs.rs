//! Knobs that differ, and runs that collapse.
