//! Moment matching.
