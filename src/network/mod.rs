//! The network: which oscillators are coupled, its energy at one time, and the whole schedule.

mod energy;
mod kind;
mod protocol;
mod readout;
mod topology;

pub use energy::{Energy, Positions};
pub use kind::{Coefficients, Kind};
pub use protocol::Protocol;
pub(crate) use protocol::{Modes, Setting};
pub(crate) use readout::Readout;
pub use topology::Topology;

/// Training keeps γ at or above this, so that the energy confines.
pub(crate) const GAMMA_FLOOR: f64 = 1e-3;
