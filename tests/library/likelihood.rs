use std::f64::consts::TAU;

use burn::tensor::{Tensor, TensorData};
use oscillon::{
    Backend, Energy, Integrator, Kernels, Kind, PoolGroup, Positions, Sampler, Topology, forces,
};

use super::*;

const KT: f64 = 0.05;

/// The exact protocol for independent Gaussians about `centre`, with these variances.
fn gaussian(centre: f64, variances: &[f64]) -> Protocol {
    let times = Vec::from_iter((0..200).map(|slice| 7.0 * (f64::from(slice) / 199.0).powi(3)));
    let slice = |&time: &f64| {
        let fade = (-2.0 * time).exp();
        let alphas = variances.iter().map(|own| KT / (own * fade + KT * (1.0 - fade)));
        let forces = alphas.clone().map(|alpha| (-alpha * centre * fade.sqrt()) as f32).collect();
        let arrays = [("alpha", alphas.map(|own| own as f32).collect()), ("f_ext", forces)];
        Energy::from_arrays(Topology::from_edges(variances.len(), Vec::new()).unwrap(), arrays)
            .unwrap()
    };
    Protocol::new(KT, times.clone(), times.iter().map(slice).collect()).unwrap()
}

#[test]
fn a_gaussians_log_density_is_its_closed_form_in_the_datas_units() {
    // Few oscillators get the exact Laplacian, and many an estimate, which is exact for a diagonal.
    for sites in [2, 20] {
        let variances = Vec::from_iter([0.01, 0.3].into_iter().cycle().take(sites));
        let model =
            gaussian(0.4, &variances).with_units(vec![3.0; sites], vec![-2.0; sites]).unwrap();
        let rows = [0.0, 0.7, -2.0].map(|z| {
            Vec::from_iter(variances.iter().map(|own| (3.0 - 2.0 * (0.4 + z * own.sqrt())) as f32))
        });
        for (log, z) in
            Sampler::new(&model).log_prob(&rows).unwrap().into_iter().zip([0.0, 0.7, -2.0])
        {
            let exact: f64 =
                variances.iter().map(|own| -0.5 * (z * z + (TAU * 4.0 * own).ln())).sum();
            assert_near(log, exact, 0.01 * sites as f64);
        }
    }
}

/// Independent pairs on quartic springs, whose two modes push the ends of each pair apart or together.
fn pairs(count: usize) -> Protocol {
    let edges = (0..count as u32).map(|pair| [2 * pair, 2 * pair + 1]).collect();
    let topology = Topology::from_edges(2 * count, edges).unwrap();
    let arrays = [
        ("alpha", vec![1.0; 2 * count]),
        ("kappa", vec![0.3; count]),
        ("lambda", vec![1.0; count]),
        ("mode_f_ext", [0.15, 0.0, -0.15, 0.0].repeat(count)),
    ];
    let slice =
        Energy::from_arrays(topology.with_modes(2, &[Kind::ModeFExt]).unwrap(), arrays).unwrap();
    Protocol::new(KT, vec![0.0, 0.5], vec![slice.clone(), slice]).unwrap()
}

/// One pair gets the exact Laplacian, and nine of them Hutchinson's estimate, anew for each row.
#[test]
fn hutchinsons_estimate_is_unbiased_in_one_mode_and_a_little_high_over_several() {
    const ROWS: usize = 3000;
    let row = [-0.07, 0.07];
    let logs = |count: usize, weights: [f32; 2], rows: usize| {
        let model = pairs(count).with_mode_weights(weights.to_vec()).unwrap();
        Sampler::new(&model).steps(16).log_prob(&vec![row.repeat(count); rows]).unwrap()
    };
    let mean = |values: &[f64]| values.iter().sum::<f64>() / values.len() as f64;
    let variance = |values: &[f64]| {
        let centre = mean(values);
        mean(&Vec::from_iter(values.iter().map(|value| (value - centre).powi(2))))
    };
    let alone = [[1.0, 0.0], [0.0, 1.0]];
    let exact = alone.map(|weights| 9.0 * logs(1, weights, 1)[0]);
    let estimates = alone.map(|weights| logs(9, weights, ROWS));
    for (estimates, exact) in estimates.iter().zip(exact) {
        let deviation = variance(estimates).sqrt();
        assert!(deviation > 0.1, "{deviation}");
        assert_near(mean(estimates), exact, 4.0 * deviation / (ROWS as f64).sqrt());
    }
    // The bias is largest where both modes explain the row equally well.
    let weights = [1.0, (exact[0] - exact[1]).exp()];
    let exact = exact[0] + (2.0 / (weights[0] + weights[1])).ln();
    let both = logs(9, weights.map(|weight| weight as f32), ROWS);
    let noise = 4.0 * (variance(&both) / ROWS as f64).sqrt();
    let gaps = Vec::from_iter(estimates[0].iter().zip(&estimates[1]).map(|(a, b)| a - b));
    assert_near(mean(&both), exact + variance(&gaps) / 8.0, noise);
    let of_single_modes = 0.5 * (mean(&estimates[0]) + mean(&estimates[1]));
    let excess =
        mean(&both) - of_single_modes - (2.0 * weights[1].sqrt() / (1.0 + weights[1])).ln();
    assert_near(excess, variance(&gaps) / 8.0, 0.2 * variance(&gaps) / 8.0);
}

fn integral(model: &Protocol, reach: f32) -> f64 {
    const CELLS: usize = 90;
    let place = |cell: usize| reach * (2.0 * (cell as f32 + 0.5) / CELLS as f32 - 1.0);
    let grid = Vec::from_iter(
        (0..CELLS * CELLS).map(|cell| vec![place(cell / CELLS), place(cell % CELLS)]),
    );
    let logs = Sampler::new(model).log_prob(&grid).unwrap();
    logs.into_iter().map(f64::exp).sum::<f64>() * (2.0 * f64::from(reach) / CELLS as f64).powi(2)
}

#[test]
fn densities_integrate_to_one_with_modes_too() {
    assert_near(integral(&Protocol::load("two-gaussians").unwrap(), 1.6), 1.0, 0.02);
    let modes = trained(Training::new(config("mixture", "network.modes=2 train.rule=exact")));
    assert_near(integral(&modes, 1.6), 1.0, 0.02);
}

/// A rough fit folds its mass into ridges that no grid resolves, so the check follows the flow instead.
#[test]
fn a_rough_fits_density_is_what_its_flow_carries_down_from_the_bath() {
    const STEPS: usize = 800;
    const PROBE: f64 = 2e-3;
    let rough = config("mixture", "network.modes=2 train.steps=100 process.slices=8");
    let model = trained(Training::new(rough)).with_mode_weights(vec![1.0, 0.0]).unwrap();
    let kernels = Kernels::new(model.topology().clone(), Backend::Flex).unwrap();
    // The velocity x + f̂, and its divergence.
    let field = |time: f64, [a, b]: [f64; 2]| {
        let around = [[a, a + PROBE, a - PROBE, a, a], [b, b, b, b + PROBE, b - PROBE]];
        let at = TensorData::from(around.map(|row| row.map(|x| x as f32)));
        let at = Positions::new(Tensor::from_data(at, &burn::tensor::Device::flex()));
        let force = forces(&kernels, &model.energy_at(time), &at).unwrap().into_data();
        let f = Vec::from_iter(force.iter::<f64>());
        ([a + f[0], b + f[5]], 2.0 + (f[1] - f[2] + f[8] - f[9]) / (2.0 * PROBE))
    };
    let time = |step: usize| model.times().last().unwrap() * (step as f64 / STEPS as f64).powi(2);
    for start in [[0.1, 0.2], [-0.5, 0.3], [0.4, -0.6]] {
        let (mut x, kt): ([f64; 2], _) = (start, model.kt());
        let mut log = -0.5 * (x[0] * x[0] + x[1] * x[1]) / kt - (TAU * kt).ln();
        for [late, early] in (0..STEPS).rev().map(|step| [time(step + 1), time(step)]) {
            let moved = |by: [f64; 2], length: f64| [0, 1].map(|at| x[at] + length * by[at]);
            let halfway = moved(field(late, x).0, 0.5 * (late - early));
            let (velocity, divergence) = field(0.5 * (late + early), halfway);
            (x, log) = (moved(velocity, late - early), log - (late - early) * divergence);
        }
        let row = x.map(|own| own as f32).to_vec();
        assert_near(Sampler::new(&model).log_prob(&[row]).unwrap()[0], log, 0.02);
    }
}

#[test]
fn denoising_a_gaussian_gives_its_posterior() {
    let (variance, noise, seen) = (0.3, 0.6, 1.5);
    let model = gaussian(0.4, &[variance]).with_units(vec![1.0], vec![2.0]).unwrap();
    let sampler =
        || Sampler::new(&model).noisy(&[vec![1.0 + 2.0 * seen as f32]], 2.0 * noise).unwrap();
    let trust = variance / (variance + noise * noise);
    let centre = 1.0 + 2.0 * (0.4 + trust * (seen - 0.4));
    let values = |sampler: Sampler, count| {
        Vec::from_iter(sampler.draw(count).unwrap().rows().map(|row| f64::from(row[0])))
    };
    assert_near(values(sampler().estimate(true), 1)[0], centre, 2e-3);
    let drawn = values(sampler(), 20_000);
    assert_near(drawn.iter().sum::<f64>() / 2e4, centre, 0.025);
    assert_near(
        drawn.iter().map(|x| (x - centre).powi(2)).sum::<f64>() / 2e4,
        4.0 * variance * (1.0 - trust),
        0.025,
    );
}

#[test]
fn what_has_no_likelihood_or_cannot_be_denoised_is_refused_by_its_cause() {
    let model = gaussian(0.0, &[0.1, 0.1]);
    let cause = |outcome: oscillon::Result<()>, expected: &str| {
        let message = format!("{:#}", outcome.unwrap_err());
        assert!(message.contains(expected), "{message}");
    };
    let sampler = || Sampler::new(&model);
    cause(sampler().log_prob(&[vec![0.0]]).map(drop), "has 1 values");
    cause(sampler().log_prob(&[vec![0.0, f32::NAN]]).map(drop), "`x1` is missing");
    cause(sampler().equilibrium(true).log_prob(&[vec![0.0; 2]]).map(drop), "runs no trajectories");
    cause(sampler().noisy(&[vec![0.0; 2]], 1e4).map(drop), "has noise from 0 to");
    cause(sampler().estimate(true).draw(1).map(drop), "needs noisy data");
    cause(sampler().noisy(&[vec![0.0; 2]], 0.1).unwrap().energetics(2).map(drop), "noisy data");
    let digits = Protocol::load("zeros-and-ones").unwrap();
    cause(Sampler::new(&digits).log_prob(&[vec![0.5; 144]]).map(drop), "must be 0 or 1");
}

#[test]
fn at_another_duration_only_the_estimate_is_given() {
    let model = gaussian(0.5, &[0.04]).with_duration(20.0).unwrap();
    let sampler = || Sampler::new(&model).noisy(&[vec![1.1]], 0.2).unwrap();
    assert!(format!("{:#}", sampler().draw(10).unwrap_err()).contains("duration of τ = 7"));
    assert_near(sampler().estimate(true).draw(1).unwrap().rows_f64()[0][0], 0.8, 2e-3);
}

/// A pool whose units have the same wires pulls with a constant force, so the mean solves a linear
/// equation. Its α is limited to 10, and the pull goes on rising as if it were not.
#[test]
fn the_default_steps_follow_a_pull_that_alpha_does_not_balance() {
    let times = Vec::from_iter((0..40).map(|slice| 5.0 * (f64::from(slice) / 39.0).powi(3)));
    let ideal = |time: f64| -1.0 / (-2.0 * time.max(2e-4)).exp_m1();
    let knobs = |time: f64| [ideal(time).min(10.0), ideal(time) * (-time).exp()];
    let pools = vec![PoolGroup::new(&[vec![0]], 2).unwrap()];
    let topology = Topology::from_edges(1, Vec::new()).unwrap().with_pools(pools).unwrap();
    let slice = |&time: &f64| {
        let [alpha, gain] = knobs(time).map(|knob| vec![knob as f32]);
        let arrays = [
            ("alpha", alpha),
            ("pool0_wires", vec![1.0; 2]),
            ("pool0_gain", gain),
            ("pool0_weight", vec![1.0]),
        ];
        Energy::from_arrays(topology.clone(), arrays).unwrap()
    };
    let model = Protocol::new(1e-4, times.clone(), times.iter().map(slice).collect()).unwrap();
    let mut exact = 0.0;
    for span in times.windows(2).rev() {
        const PARTS: u32 = 2000;
        let [early, late] = [knobs(span[0]), knobs(span[1])];
        for part in 0..PARTS {
            let share = (f64::from(part) + 0.5) / f64::from(PARTS);
            let [alpha, pull] = [0, 1].map(|at| late[at] + share * (early[at] - late[at]));
            exact +=
                (2.0 * pull - (2.0 * alpha - 1.0) * exact) * (span[1] - span[0]) / f64::from(PARTS);
        }
    }
    assert!(exact > 3.0, "{exact}");
    for sampler in [Sampler::new(&model), Sampler::new(&model).integrator(Integrator::Heun)] {
        let samples = sampler.draw(16).unwrap().rows_f64().concat();
        assert_near(samples.iter().sum::<f64>() / 16.0, exact, 0.015 * exact);
    }
}
