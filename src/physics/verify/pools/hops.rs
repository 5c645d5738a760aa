//! What thermal pools give at a clamp, as means over their hops, against autodiff of the energy in
//! which their states are summed out.

use burn::tensor::{DType, Device};

use crate::ground::Backend;
use crate::ground::random::Key;
use crate::ground::statistics::{mean, standard_error};
use crate::ground::transfer::download_f64;
use crate::kernels::Kernels;
use crate::model::terms::pools::Part;
use crate::model::{Role, Topology, Values};
use crate::physics::verify::{Check, Subject};

const CLAMPS: usize = 16;
const ATTEMPTS: usize = 256;
/// In standard errors of the means.
const TOLERANCE: f64 = 5.0;

/// The most links that any pool has to others.
fn most_neighbours(topology: &Topology) -> usize {
    let mut counts = Vec::from_iter(topology.pools().iter().map(|group| vec![1; group.pools()]));
    for (parent, pools) in topology.pools().iter().filter_map(|group| group.parents()) {
        pools.iter().for_each(|&pool| counts[parent][pool as usize] += 1);
    }
    counts.into_iter().flatten().max().unwrap_or(1)
}

/// The root mean square of the means' errors, over that of their standard errors.
fn deviations(repeats: &[Vec<f64>], reference: &[f64]) -> f64 {
    /// Of a sum in f32, and of states too rare to be seen.
    const LEAST_ERROR: f64 = 1e-3;
    let (mut gaps, mut errors) = (0.0, f64::MIN_POSITIVE);
    for (index, wanted) in reference.iter().enumerate() {
        let values = Vec::from_iter(repeats.iter().map(|all| all[index]));
        gaps += (mean(&values) - wanted).powi(2);
        errors += standard_error(&values).powi(2) + (LEAST_ERROR * wanted).powi(2);
    }
    (gaps / errors).sqrt()
}

/// The links are weakened until the pools surely mix, since a frozen tree is no fault of the rule's.
pub(in crate::physics::verify) fn check(subject: &Subject) -> Vec<Check> {
    let (device, topology) = (Device::flex(), subject.energy.topology());
    let ((energy, at), limit) =
        (subject.on(&device, DType::F32), 1.5 / most_neighbours(topology) as f64);
    let energy = energy.mapped(|parameter, values| match parameter.role {
        Role::Pool(Part::Weight) => values.full_like(0.5 * subject.kt),
        Role::Pool(Part::Links) => values.clamp(-limit, limit),
        _ => values,
    });
    let kernels = Kernels::on(topology.clone(), Backend::Flex, device);
    let keys = || (0..CLAMPS).map(|clamp| Key::new(0).child(clamp));
    let name = "hops' means against autodiff, in standard errors";
    let row = |kind: &str, error| Check::single(name, kind, error).within(Some(TOLERANCE));

    let visible = kernels.visible_force(&energy, &at);
    let forces = Vec::from_iter(keys().map(|key| {
        download_f64(kernels.hopping_force(&energy, &at, key, ATTEMPTS) - visible.clone())
    }));
    let mut checks =
        vec![row("force", deviations(&forces, &download_f64(energy.force(&at) - visible)))];
    let reference = energy.mean_gradient(&at, |tracked, piece, _| tracked.energy(piece).sum());
    let weights = vec![(at.len() as f32).recip(); at.len()];
    let sums = keys().map(|key| kernels.hopping_sums(&energy, &at, &weights, key, ATTEMPTS));
    let sums = Vec::from_iter(sums);
    for part in [Part::Wires, Part::Level, Part::Bias, Part::Links, Part::Gain, Part::Threshold] {
        let all = |values: &Values| {
            let arrays =
                (0..topology.pools().len()).filter_map(|group| values.get(&part.of(group)));
            Vec::from_iter(arrays.cloned().flat_map(download_f64))
        };
        let wanted = all(&reference);
        let error = deviations(&Vec::from_iter(sums.iter().map(all)), &wanted);
        checks.extend((!wanted.is_empty()).then(|| row(part.word(), error)));
    }
    checks
}
