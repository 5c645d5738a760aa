//! Linear oscillators that differ in friction, mass and bath, against their Lyapunov equation.

use nalgebra::{DMatrix, DVector};

use super::*;

const SPRING: f32 = 0.6;

/// A term that no fused kernel knows, and that does nothing.
#[derive(Debug)]
struct Idle;

impl Term for Idle {
    fn name(&self) -> &str {
        "idle"
    }

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        inputs.x().sum_dim(0).flatten::<1>(0, 1).zeros_like()
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        inputs.x().zeros_like()
    }
}

/// A chain of springs whose knobs stand still.
struct Chain {
    alpha: Vec<f32>,
    friction: Vec<f64>,
    mass: Vec<f64>,
    temperature_error: Vec<f64>,
    duration: f64,
}

impl Chain {
    /// The masses lie around `mass`.
    fn new(sites: usize, mass: f64, duration: f64) -> Self {
        let each = |values: &[f64]| Vec::from_iter(values.iter().copied().cycle().take(sites));
        Self {
            alpha: [1.5, 2.5, 1.0].into_iter().cycle().take(sites).collect(),
            friction: each(&[0.5, 2.0, 1.0, 3.0, 0.7]),
            mass: each(&[mass, 0.4 * mass, 2.0 * mass]),
            temperature_error: each(&[-0.4, 0.8, 0.0, -1.0, 0.3, 1.5, 0.1]),
            duration,
        }
    }

    fn protocol(&self, is_fused: bool) -> Protocol {
        let sites = self.alpha.len();
        let edges = (1..sites as u32).map(|site| [site - 1, site]).collect();
        let mut network = Topology::from_edges(sites, edges).unwrap();
        if !is_fused {
            network = network.with_term(Arc::new(Idle)).unwrap();
        }
        let arrays = [("alpha", self.alpha.clone()), ("kappa", vec![SPRING; sites - 1])];
        let slices = vec![Energy::from_arrays(network, arrays).unwrap(); 3];
        let protocol = Protocol::new(KT, vec![0.0, 0.3, 1.0], slices).unwrap();
        protocol.with_duration(self.duration).unwrap()
    }

    fn device(&self) -> Config {
        let Self { friction, mass, temperature_error, .. } = self;
        let keys = format!("friction = {friction:?}\nmass = {mass:?}");
        Config::parse(&format!("[device]\n{keys}\ntemperature_error = {temperature_error:?}"))
            .unwrap()
    }

    /// The Hessian of the physical energy.
    fn stiffness(&self) -> DMatrix<f64> {
        let sites = self.alpha.len();
        let mut learned = DMatrix::from_diagonal(&DVector::from_vec(self.alpha.clone()));
        for site in 1..sites {
            let mut pair = learned.view_mut((site - 1, site - 1), (2, 2));
            pair += DMatrix::from_row_slice(2, 2, &[SPRING, -SPRING, -SPRING, SPRING]);
        }
        learned.cast::<f64>() * (1.0 + 1.0 / self.duration)
            - DMatrix::identity(sites, sites) / self.duration
    }

    /// The covariance of the positions and then the velocities, at the start and at the end.
    /// It solves dΣ/ds = AΣ + ΣAᵀ + D, by doubling a step that is short enough to be exact.
    fn covariances(&self) -> [DMatrix<f64>; 2] {
        const DOUBLINGS: i32 = 36;
        let (sites, stiffness) = (self.alpha.len(), self.stiffness());
        let [mut drift, mut noise, mut start] =
            [(); 3].map(|()| DMatrix::zeros(2 * sites, 2 * sites));
        for x in 0..sites {
            let (friction, mass, v) = (self.friction[x], self.mass[x], sites + x);
            let kt = KT * (1.0 + self.temperature_error[x]);
            let (forced, inertia) = if mass > 0.0 { (v, mass) } else { (x, friction) };
            (0..sites).for_each(|other| drift[(forced, other)] = -stiffness[(x, other)] / inertia);
            noise[(forced, forced)] = 2.0 * friction * kt / inertia.powi(2);
            start[(x, x)] = KT;
            if mass > 0.0 {
                drift[(x, v)] = 1.0;
                drift[(v, v)] = -friction / mass;
                start[(v, v)] = kt / mass;
            }
        }
        let step = self.duration * 0.5f64.powi(DOUBLINGS);
        let mut flow = DMatrix::identity(2 * sites, 2 * sites) + drift * step;
        noise *= step;
        for _ in 0..DOUBLINGS {
            noise += &flow * &noise * flow.transpose();
            flow = &flow * &flow;
        }
        [start.clone(), &flow * start * flow.transpose() + noise]
    }

    /// Each entry must lie within `tolerance` of the geometric mean of its two variances.
    #[track_caller]
    fn assert_covariance(&self, sampler: Sampler, count: usize, tolerance: f64) {
        let (samples, sites) = (sampler.draw(count).unwrap(), self.alpha.len());
        let x =
            DMatrix::from_iterator(sites, count, samples.rows().flatten().map(|&x| f64::from(x)));
        let (found, [_, exact]) = (&x * x.transpose() / count as f64, self.covariances());
        let errors = found.map_with_location(|n, m, found| {
            (found - exact[(n, m)]) / (exact[(n, n)] * exact[(m, m)]).sqrt()
        });
        assert!(errors.amax() < tolerance, "{errors:.3}");
    }
}

/// The short runs still remember their start, and so show the frictions and the masses themselves.
#[test]
fn unequal_linear_oscillators_have_their_closed_form_covariance() {
    for (sites, mass, duration) in [(18, 0.0, 0.4), (18, 0.5, 1.0), (3, 2.0, 60.0), (3, 1e-6, 0.4)]
    {
        let chain = Chain::new(sites, mass, duration);
        let protocol = chain.protocol(true);
        chain.assert_covariance(Sampler::new(&protocol).device(&chain.device()), 40_000, 0.03);
    }
}

#[test]
fn the_default_steps_hold_at_a_q_of_100() {
    let chain = Chain { friction: vec![1.0, 1.5], ..Chain::new(2, 1e4, 6e4) };
    let protocol = chain.protocol(true);
    chain.assert_covariance(Sampler::new(&protocol).device(&chain.device()), 30_000, 0.03);
}

/// All kernels draw the same noise, so their trajectories agree.
fn check_against_the_tuned_path(backend: Backend, is_fused: bool) {
    for mass in [0.0, 0.5] {
        let chain = Chain::new(18, mass, 1.0);
        let [tuned, other] =
            [(Backend::Flex, true), (backend, is_fused)].map(|(backend, is_fused)| {
                let protocol = chain.protocol(is_fused);
                let sampler = Sampler::new(&protocol).device(&chain.device()).backend(backend);
                Vec::from_iter(sampler.steps(20).draw(12).unwrap().rows().flatten().copied())
            });
        assert!(tuned.iter().zip(&other).all(|(a, b)| (a - b).abs() < 2e-3), "{tuned:?} {other:?}");
    }
}

#[test]
fn tensor_code_moves_unequal_oscillators_as_the_tuned_path_does() {
    check_against_the_tuned_path(Backend::Flex, false);
}

#[test]
#[ignore = "needs Vulkan"]
#[cfg(feature = "wgpu")]
fn wgpu_moves_unequal_oscillators_as_the_tuned_path_does() {
    check_against_the_tuned_path(Backend::Wgpu, true);
    check_against_the_tuned_path(Backend::Wgpu, false);
}

#[test]
#[ignore = "needs ngspice"]
fn a_circuit_has_each_oscillators_friction_and_mass() {
    for mass in [0.0, 0.5] {
        let chain = Chain { temperature_error: vec![0.0; 3], ..Chain::new(3, mass, 0.6) };
        let protocol = chain.protocol(true).for_device(&chain.device());
        let mut circuit = Circuit::new(&Config::default(), Netlist::Ideal).connect(KT).unwrap();
        chain.assert_covariance(
            Sampler::new(&protocol).substrate(&mut circuit).steps(40),
            1500,
            0.12,
        );
    }
}

/// The knobs stand still, so the baths get whatever energy the oscillators lose.
#[test]
fn the_heat_of_unequal_oscillators_is_their_loss_of_energy() {
    for (mass, duration) in [(0.0, 0.4), (0.5, 1.0), (100.0, 200.0)] {
        let chain = Chain::new(3, mass, duration);
        let [start, end] = chain.covariances();
        let kinetic = |all: &DMatrix<f64>| {
            (0..3).map(|site| chain.mass[site] * all[(3 + site, 3 + site)]).sum::<f64>()
                / (2.0 * KT)
        };
        let energy = |all: &DMatrix<f64>| {
            (chain.stiffness() * all.view((0, 0), (3, 3))).trace() / (2.0 * KT) + kinetic(all)
        };
        let protocol = chain.protocol(true);
        let found = Sampler::new(&protocol).device(&chain.device()).energetics(8000).unwrap();
        let heat = energy(&start) - energy(&end);
        assert!((found.heat - heat).abs() < 4.0 * found.heat_error, "{} for {heat}", found.heat);
        assert!(
            (found.kinetic - kinetic(&end)).abs() <= 4.0 * found.kinetic_error,
            "{}",
            found.kinetic
        );
        assert!(found.work.abs() < 1e-3 && found.residual.abs() < 1e-3);
    }
}
