//! Drawing samples: the reverse process, the equilibrium chain, and inpainting.

mod inpaint;
mod leg;
mod sampler;
#[cfg(test)]
mod tests;
mod wave;

pub(crate) use inpaint::Given;
pub use leg::{Integrator, Leg};
pub(crate) use leg::{Part, Stage, default_steps, step_times};
pub use sampler::{Sampler, Samples, Start};
pub(crate) use sampler::{Tally, has_escaped};
pub use wave::Wave;
