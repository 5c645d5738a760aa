//! Formulas, durations, mass and saturating devices, against closed forms.

mod conversion;
mod unequal;

use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use oscillon::*;

const KT: f64 = 0.2;
const ALPHA: f64 = 3.0;
const TAU: f64 = 0.25;

/// Ê = αx²/2 throughout, half of it from a formula if there is one.
fn trap(has_formula: bool) -> Protocol {
    let (mut network, mut arrays) =
        (Topology::complete(1).unwrap(), vec![("alpha", vec![ALPHA as f32])]);
    if has_formula {
        network = network
            .with_term(Arc::new(Formula::on_oscillators("well", "k * x^2 / 2").unwrap()))
            .unwrap();
        arrays = vec![("alpha", vec![1.0]), ("k", vec![ALPHA as f32 - 1.0])];
    }
    let energy = Energy::from_arrays(network, arrays).unwrap();
    Protocol::new(KT, vec![0.0, TAU], vec![energy.clone(), energy]).unwrap()
}

/// From the bath's own distribution, the excess variance fades as the square of a released
/// oscillator's position.
fn closed_form(eta: f64, mass: f64) -> f64 {
    let (k, s) = ((1.0 + 1.0 / eta) * ALPHA - 1.0 / eta, eta * TAU);
    let position = if mass == 0.0 {
        (-k * s).exp()
    } else {
        let (damping, omega) = (0.5 / mass, (k / mass - 0.25 / (mass * mass)).sqrt());
        (-damping * s).exp() * ((omega * s).cos() + damping / omega * (omega * s).sin())
    };
    KT / k + (KT - KT / k) * position * position
}

#[track_caller]
fn assert_variance(sampler: Sampler, expected: f64) {
    let samples = sampler.steps(100).draw(40_000).unwrap();
    let variance = samples.rows().map(|x| f64::from(x[0] * x[0])).sum::<f64>() / 40_000.0;
    assert!((variance / expected - 1.0).abs() < 0.03, "{variance} for {expected}");
}

fn device(key: &str, value: f64) -> Config {
    Config::default().with(&format!("device.{key}"), value).unwrap()
}

fn check_variances(backend: Backend) {
    for (eta, mass) in [(0.1, 0.0), (10.0, 0.0), (1.0, 0.3), (10.0, 2.0), (0.1, 0.02)] {
        for has_formula in [false, true] {
            let protocol = trap(has_formula).with_duration(eta * TAU).unwrap();
            assert_variance(
                Sampler::new(&protocol).backend(backend).device(&device("mass", mass)),
                closed_form(eta, mass),
            );
        }
    }
    // A mass far below the time step is as good as none.
    assert_variance(
        Sampler::new(&trap(false)).backend(backend).device(&device("mass", 1e-7)),
        closed_form(1.0, 0.0),
    );
}

#[test]
fn a_traps_variance_follows_the_closed_form_at_any_duration_and_mass() {
    check_variances(Backend::Flex);
}

fn check_formulas(backend: Backend) {
    let config = Config::parse(
        r#"
data.means = [[-0.7, 0.7, 0.0], [0.7, -0.7, 0.2]]
terms.saturating = { on = "couplings", energy = "g * log(cosh(3 * (x - y))) - j * cos(x - w * y)" }
terms.wall = { on = "oscillators", energy = "h * softplus(x - c)^2 + sqrt(1 + x^2) + exp(sin(x))" }
"#,
    );
    let checks = verify_config(&config.unwrap(), backend).unwrap();
    assert!(checks.iter().all(|check| check.passed), "{checks:#?}");
    for knob in ["g", "j", "w", "h", "c"] {
        assert!(checks.iter().any(|check| check.kind == knob), "{knob}");
    }
}

#[test]
fn formulas_agree_with_autodiff() {
    check_formulas(Backend::Flex);
}

#[test]
#[ignore = "needs Vulkan"]
#[cfg(feature = "wgpu")]
fn formulas_durations_and_mass_run_on_wgpu() {
    check_variances(Backend::Wgpu);
    check_formulas(Backend::Wgpu);
}

#[test]
fn a_users_substrate_gets_a_slow_run_as_an_ordinary_schedule() {
    let protocol = trap(true).with_duration(4.0 * TAU).unwrap();
    let mut simulator =
        Simulator::new(Kernels::new(protocol.topology().clone(), Backend::Flex).unwrap(), KT);
    assert_variance(Sampler::new(&protocol).substrate(&mut simulator), closed_form(4.0, 0.0));
}

#[test]
fn with_mass_the_first_law_holds_and_the_velocities_end_thermal() {
    let protocol = trap(false).with_duration(8.0).unwrap();
    let energetics =
        Sampler::new(&protocol).device(&device("mass", 0.5)).steps(400).energetics(4000).unwrap();
    // The knobs stand still, so the bath gets what the wide start held: (k − 1)/2.
    let k = (1.0 + TAU / 8.0) * ALPHA - TAU / 8.0;
    assert!(
        (energetics.heat - 0.5 * (k - 1.0)).abs() < 4.0 * energetics.heat_error,
        "{}",
        energetics.heat
    );
    assert!((energetics.kinetic - 0.5).abs() < 0.04 && energetics.residual.abs() < 1e-3);
}

#[test]
fn the_josephson_formula_has_the_forces_of_its_closed_form() {
    let junction = Arc::new(Formula::on_couplings("josephson", "-j * cos(x - y)").unwrap());
    let network = Topology::complete(2).unwrap().with_term(junction).unwrap();
    let energy = Energy::from_arrays(network, [("j", vec![1.5])]).unwrap();
    let at = Positions::new(Tensor::from_floats([[0.9], [-0.2]], &Device::flex()));
    let kernels = Kernels::new(energy.topology().clone(), Backend::Flex).unwrap();
    let force = forces(&kernels, &energy, &at).unwrap().into_data().try_to_vec::<f32>().unwrap();
    let current = 1.5 * 1.1f32.sin();
    assert!((force[0] + current).abs() < 1e-6 && (force[1] - current).abs() < 1e-6);
}

/// Its springs are never negative, and it tells nobody.
struct OneSided(Simulator);

fn clipped(knobs: &Energy) -> Result<Energy> {
    let mut values = knobs.values();
    for name in ["kappa", "lambda"] {
        values.insert(name.to_owned(), values[name].clone().clamp_min(0.0));
    }
    Energy::from_values(knobs.topology().clone(), values, &Device::flex())
}

impl Substrate for OneSided {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.0.set(&clipped(knobs)?)
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        self.0.clamp(at, measure, seed)
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        self.0.release(from, release)
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        self.0.load(
            &protocol.with_slices(protocol.slices().iter().map(clipped).collect::<Result<_>>()?)?,
        )
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        self.0.run(leg, wave)
    }
}

#[test]
fn a_knob_that_the_device_saturates_does_not_wind_up() {
    let connect = |network: &Arc<Topology>| {
        Ok(OneSided(Simulator::new(Kernels::new(network.clone(), Backend::Flex)?, 0.1)))
    };
    let (folder, config) = (tempfile::tempdir().unwrap(), Config::load("mixture").unwrap());
    let training = Training::new(config)
        .substrate(move |network| connect(network).map(|own| Box::new(own) as _));
    let protocol = training.run(folder.path().join("run")).unwrap();
    for slice in protocol.slices() {
        // Left alone, each slice would add up to −30.
        let lowest =
            ["kappa", "lambda"].map(|name| slice.values()[name].clone().into_scalar::<f32>());
        assert!(lowest.iter().all(|&setting| setting > -3.0), "{lowest:?}");
    }
    let samples = Sampler::new(&protocol)
        .substrate(&mut connect(protocol.topology()).unwrap())
        .draw(4000)
        .unwrap();
    let left = samples.rows().filter(|x| x[0] < 0.0).count();
    assert!((1100..1650).contains(&left), "{left}");
}
