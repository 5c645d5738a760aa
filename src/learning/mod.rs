//! Ways to lower the score-matching loss J = mean[ |∇Ê|² / (2 kT²) − ∇²Ê / kT ].
//!
//! [`force_matching`] and [`cd1`] are local: they get measurements and the edge list, and no
//! coefficient. [`autodiff`] and [`exact`] are the references that they are held against.

pub(crate) mod autodiff;
mod cd1;
pub(crate) mod exact;
mod force_matching;
mod loss;
#[cfg(test)]
mod tests;

pub use cd1::cd1;
pub(crate) use cd1::{fastest_rate, released};
pub use force_matching::force_matching;
pub(crate) use force_matching::{denoising, measured_force};
pub(crate) use loss::loss;

/// Nodes and weights on [0, 1] that integrate polynomials up to degree 5 exactly. Along a straight
/// line, every force of this energy is one.
pub(crate) const GAUSS_LEGENDRE: [(f64, f64); 3] = {
    const HALF_ROOT_THREE_FIFTHS: f64 = 0.387_298_334_620_741_7;
    [
        (0.5 - HALF_ROOT_THREE_FIFTHS, 5.0 / 18.0),
        (0.5, 8.0 / 18.0),
        (0.5 + HALF_ROOT_THREE_FIFTHS, 5.0 / 18.0),
    ]
};
