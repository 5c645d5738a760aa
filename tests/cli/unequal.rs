//! Oscillators that differ in friction, mass and bath.
