//! Dynamics, devices, learning rules and what is measured on them. Nothing here knows a file, a
//! config key, a flag or a progress bar.

pub(crate) mod dynamics;
pub(crate) mod energetics;
pub(crate) mod likelihood;
pub(crate) mod observables;
pub(crate) mod rules;
pub(crate) mod sampling;
pub(crate) mod substrate;
pub(crate) mod verify;
