//! The ways in which a device can be imperfect, one to a file.

mod bath;
mod dead;
mod hopping;
mod instruments;
mod lag;
mod mass;
mod mismatch;
mod resolution;
mod slow_units;

use anyhow::Result;
use burn::tensor::Tensor;

use crate::ground::random::Key;
use crate::ground::require;
use crate::kernels::HiddenUnits;
use crate::model::terms::pools::Part;
use crate::model::{DeviceSettings, Kind, Parameter, Place, Protocol, Role, Topology};

/// One imperfection. Each method's default leaves things as they are.
pub(super) trait Flaw: Send + Sync {
    /// What becomes of a parameter's values on their way from the knobs to the network.
    fn knob(&self, _parameter: &Parameter, values: Tensor<1>) -> Tensor<1> {
        values
    }

    /// What becomes of a whole schedule, beyond what happens to each slice.
    fn schedule(&self, protocol: Protocol) -> Protocol {
        protocol
    }

    fn surround(&self, _surroundings: &mut Surroundings) {}
}

/// What a device has besides its knobs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Surroundings {
    pub kt: f64,
    pub cold_ending: f64,
    pub force_noise: f64,
    pub position_noise: f64,
    pub units: HiddenUnits,
    /// Of pools that hop.
    pub clamp_attempts: usize,
    pub mass: f64,
}

pub(super) fn of(topology: &Topology, settings: &DeviceSettings) -> Result<Vec<Box<dyn Flaw>>> {
    let of_pools = [
        ("wire_bits", settings.wire_bits.into()),
        ("wire_mismatch", settings.wire_mismatch),
        ("hidden_lag", settings.hidden_lag),
    ];
    for (key, _) in of_pools.into_iter().filter(|&(_, size)| size != 0.0) {
        require!(
            Config,
            topology.hidden_units() > 0,
            "the device has {key}, but the network has no pools"
        );
    }
    /// Links over kT must stay within what the kernels take.
    const COLDEST: f64 = -0.55;
    let is_thermal = topology.is_thermal();
    require!(
        Config,
        is_thermal || settings.hop_rate == 0.0,
        "the device has a hop_rate, but only pools that learned with pools.thermal = true can hop"
    );
    require!(
        Config,
        !is_thermal || settings.hidden_lag == 0.0,
        "hidden_lag is for analogue pools; thermal ones have a hop_rate"
    );
    require!(
        Config,
        !is_thermal || settings.temperature_error >= COLDEST && settings.cold_ending == 0.0,
        "thermal pools freeze with the bath, so they take no cold_ending, and no temperature_error below {COLDEST}"
    );
    if settings.is_ideal() {
        return Ok(Vec::new());
    }
    Ok(vec![
        Box::new(resolution::Resolution::new(topology, settings)?),
        Box::new(mismatch::Mismatch::new(topology, settings)),
        Box::new(dead::Dead::new(topology, settings)),
        Box::new(lag::Lag(settings.lag)),
        Box::new(mass::Mass(settings.mass)),
        Box::new(bath::WarmBath {
            error: settings.temperature_error,
            cold_ending: settings.cold_ending,
            has_thermal_pools: is_thermal,
        }),
        Box::new(hopping::Hopping::new(settings)),
        Box::new(instruments::NoisyInstruments::new(settings)),
        Box::new(slow_units::SlowUnits(settings.hidden_lag)),
    ])
}

/// Where each of a parameter's values lies on the chip, whatever the order of the edge list.
fn places(topology: &Topology, parameter: &Parameter, serial: u64) -> Vec<Key> {
    let serial = Key::new(serial);
    let own = serial.named(parameter.name());
    let place = |index: usize| match parameter.place {
        Place::Coupling => {
            topology.edges()[index].iter().fold(serial, |key, &end| key.child(end as usize))
        }
        // Stacked slices are settings of one and the same knob.
        Place::Slice => serial.child(usize::MAX - index / topology.slices()),
        Place::Oscillator | Place::Mode => serial.child(usize::MAX - index),
        Place::Shared => own,
        Place::Array(_) => own.child(index),
    };
    (0..parameter.count(topology)).map(place).collect()
}

/// The parameter whose knobs a parameter's values turn. In a stacked network α and f_ext are set
/// through their offsets, and stand for nothing themselves.
fn knob_of(topology: &Topology, parameter: &Parameter) -> Option<Parameter> {
    match parameter.kind().filter(|_| topology.is_stacked()) {
        _ if is_the_baths(topology, parameter) => None,
        Some(Kind::Alpha | Kind::FExt) => None,
        kind => Some(kind.and_then(Kind::shifted).map_or(parameter.clone(), Parameter::from)),
    }
}

/// A thermal pool's weight is no knob, and so has no flaws.
fn is_the_baths(topology: &Topology, parameter: &Parameter) -> bool {
    topology.is_thermal() && parameter.role == Role::Pool(Part::Weight)
}
