//! A bench in SI units.
