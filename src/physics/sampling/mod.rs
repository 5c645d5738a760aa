//! Drawing samples: the reverse process, the equilibrium chain, and conditioning on given values.

mod chain;
mod classes;
mod escapes;
mod given;
mod particles;
mod reverse;
mod rig;
mod sampler;
mod samples;
#[cfg(test)]
mod tests;

pub use escapes::Tally;
pub(crate) use escapes::{Redraws, has_escaped};
pub(crate) use given::Given;
pub(crate) use rig::Rig;
pub use sampler::{Sampler, Start};
pub use samples::Samples;
