//! Many runs at once: whole experiments, and sweeps.

pub(crate) mod reproduce;
pub(crate) mod sweep;
