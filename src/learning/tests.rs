use std::sync::Arc;

use burn::tensor::{DType, Device, Tensor, TensorData};
use serde_json::Value;

use super::exact::Quadratic;
use super::*;
use crate::Backend;
use crate::config::Config;
use crate::data::{Mixture, Moment};
use crate::kernels::Wiring;
use crate::kernels::tensor::{Layout, MAX_ELEMENTS};
use crate::kernels::transfer::download_f64;
use crate::network::{Coefficients, Energy, Kind, Positions, Topology};
use crate::random::Key;
use crate::testing::*;
use crate::verify::{Subject, verdict};

fn vectors() -> Value {
    serde_json::from_slice(&std::fs::read(fixture("vectors.json")).unwrap()).unwrap()
}

fn numbers(value: &Value) -> Vec<f64> {
    value.as_array().map_or_else(
        || vec![value.as_f64().unwrap()],
        |items| items.iter().flat_map(numbers).collect(),
    )
}

fn check_vectors(device: &Device, dtype: DType, tolerance: f64) {
    let tensor = |value: &Value| {
        let values = numbers(value);
        Tensor::<1>::from_data(
            TensorData::new(values.clone(), [values.len()]).convert_dtype(dtype),
            (device, dtype),
        )
    };
    for case in vectors()["networks"].as_array().unwrap() {
        let (sites, kt) =
            (numbers(&case["parameters"]["alpha"]).len(), case["kT"].as_f64().unwrap());
        let topology = Arc::new(
            Topology::from_edges(sites, serde_json::from_value(case["edges"].clone()).unwrap())
                .unwrap(),
        );
        let energy =
            Energy::from_fn(topology.clone(), |kind| tensor(&case["parameters"][kind.name()]));
        let columns = |value: &Value| tensor(value).reshape([4, sites]).transpose();
        let at = Positions::new(columns(&case["x"]));
        let check = |ours: Tensor<1>, expected: &Value| {
            assert_all_near(&download_f64(ours), &numbers(expected), tolerance)
        };
        let check_each = |ours: Coefficients, expected: &Value| {
            assert_eq!(ours.len(), 8);
            ours.into_iter().for_each(|(kind, values)| check(values, &expected[kind.name()]));
        };
        check(energy.energy(&at), &case["energy"]);
        check(-energy.force(&at).transpose().flatten(0, 1), &case["energy_gradient"]);
        check(energy.laplacian(&at), &case["laplacian"]);
        check(autodiff::losses(&energy, &at, kt).mean(), &case["loss"]);
        check_each(autodiff::gradient(&energy, &at, kt), &case["loss_gradient"]);

        let tensors = [Layout::Dense, Layout::Gather]
            .map(|layout| Wiring::tensor(topology.clone(), device.clone(), layout, MAX_ELEMENTS));
        let simd =
            (dtype == DType::F32).then(|| Wiring::new(topology.clone(), Backend::Flex).unwrap());
        for wiring in tensors.into_iter().chain(simd) {
            check(loss(&wiring, &energy, &at, kt), &case["loss"]);
            check_each(
                force_matching(&wiring, &at, wiring.force(&energy, &at), kt),
                &case["loss_gradient"],
            );
            // The reference is the bare mean of φ(x′) − φ(x).
            let (moves, delta) = (
                columns(&case["cd1"]["x_next"]) - at.x.clone(),
                case["cd1"]["delta"].as_f64().unwrap(),
            );
            let contrast = cd1(&wiring, &at, moves, delta, kt)
                .into_iter()
                .map(|(kind, slope)| (kind, slope * (-delta * kt * kt)));
            check_each(contrast.collect(), &case["cd1"]["cd1_loss_gradient"]);
        }
    }
}

#[test]
fn the_reference_vectors_hold_on_flex() {
    check_vectors(&Device::flex(), DType::F64, 1e-12);
    check_vectors(&Device::flex(), DType::F32, 1e-5);
}

#[cfg(feature = "ndarray")]
#[test]
fn the_reference_vectors_hold_on_ndarray() {
    check_vectors(&Backend::Ndarray.device().unwrap(), DType::F64, 1e-12);
}

#[cfg(feature = "wgpu")]
#[test]
#[ignore = "needs a Vulkan driver with f64"]
fn the_reference_vectors_hold_on_wgpu() {
    check_vectors(&Backend::Wgpu.device().unwrap(), DType::F64, 1e-9);
}

#[test]
fn the_exact_solve_finds_the_reference_optima_with_gamma_at_its_floor() {
    let (topology, mut floored) = (Topology::complete(2).unwrap(), 0);
    for case in vectors()["mixture_optima"].as_array().unwrap() {
        let (time, kt) = (case["t"].as_f64().unwrap(), case["kT"].as_f64().unwrap());
        let mut quadratic = Quadratic::new(&topology);
        assert!(
            quadratic.add_mixture(&Mixture::new(&Config::default().data).at(Moment::at(time, kt)))
        );
        let optimum = quadratic.solve(kt, 1e-3).unwrap();
        optimum.iter().for_each(|(kind, values)| {
            assert_all_near(values, &numbers(&case["parameters"][kind.name()]), 1e-9)
        });
        floored += usize::from(optimum[&Kind::Gamma].contains(&1e-3));
    }
    assert!(floored > 0);
}

#[test]
fn verify_names_the_kind_whose_rule_has_one_sign_flipped() {
    let topology = Topology::grid(3, 1).unwrap().with_modes(2, &Kind::MODE);
    let subject = Subject::random(topology.clone(), 0.1, Key::new(0));
    verdict(&subject.check(Backend::Flex, &force_matching).unwrap()).unwrap();
    // Reversing the force flips the sign of ∇φ · f̂, and reversing kT that of ∇²φ.
    let has_laplacian = |kind: &Kind| kind.degree() > 0;
    let flips = topology.kinds().into_iter().map(|kind| (kind, [-1.0, 1.0]));
    for (kind, [force_sign, kt_sign]) in flips
        .chain(topology.kinds().into_iter().filter(has_laplacian).map(|kind| (kind, [1.0, -1.0])))
    {
        let flawed = |wiring: &Wiring, at: &Positions, forces: Tensor<2>, kt: f64| {
            let mut gradient = force_matching(wiring, at, forces.clone(), kt);
            gradient.extend(
                force_matching(wiring, at, forces * force_sign, kt * kt_sign).remove_entry(&kind),
            );
            gradient
        };
        let checks = subject.check(Backend::Flex, &flawed).unwrap();
        let failed = checks
            .iter()
            .filter(|check| !check.passed && check.check.starts_with("local gradient"));
        assert_eq!(failed.map(|check| check.kind.as_str()).collect::<Vec<_>>(), [kind.name(); 2]);
        assert!(message(verdict(&checks)).starts_with(&format!("mismatch in {} ", kind.name())));
    }
}

#[test]
fn cd1_approaches_autodiff_as_delta_shrinks() {
    let checks = Subject::random(Topology::grid(3, 1).unwrap(), 0.1, Key::new(0))
        .check(Backend::Flex, &force_matching)
        .unwrap();
    let errors: Vec<f64> = checks
        .iter()
        .filter(|check| check.sampling_error.is_some())
        .map(|check| check.error)
        .collect();
    assert!(errors[0] > 5.0 * errors[1] && errors[1] > errors[2] && errors[2] < 0.01, "{errors:?}");
}

#[test]
fn the_denoising_form_has_the_laplacian_forms_mean() {
    const BATCH: usize = 400_000;
    let wiring = Wiring::new(Topology::complete(3).unwrap(), Backend::Flex).unwrap();
    let (epsilon, sigma, kt) = (wiring.noise(Key::new(0), 0..BATCH, 1).draw(0), 0.4, 1.0);
    let at = Positions::new(
        epsilon.clone() * sigma + Tensor::from_floats([[0.5], [-0.3], [0.1]], wiring.device()),
    );
    let forces = -at.x.clone();
    let laplacian = force_matching(&wiring, &at, forces.clone(), kt);
    for (kind, slope) in denoising(&wiring, &at, forces, epsilon, sigma, kt) {
        assert_all_near(&download_f64(slope), &download_f64(laplacian[&kind].clone()), 0.02);
    }
}

#[test]
fn the_fastest_rate_of_springs_is_their_top_eigenvalue() {
    let wiring = Wiring::new(Topology::complete(4).unwrap(), Backend::Flex).unwrap();
    let energy = uniform(wiring.topology(), &[(Kind::Alpha, 1.0), (Kind::Kappa, 2.0)]);
    let at = Positions::new(Tensor::zeros([4, 9], wiring.device()));
    assert_near(fastest_rate(&wiring, &energy, &at), 1.0 + 4.0 * 2.0, 0.01);
}
