use std::sync::Arc;

use anyhow::{Result, ensure};
use burn::module::{Module, Param};
use burn::tensor::{Device, IndexingUpdateOp, Int, Tensor};

use super::{Coefficients, Kind, Topology};
use crate::kernels::transfer::{download, upload_indices};

/// A batch of states of the network, one per column.
#[derive(Clone, Debug)]
pub struct Positions {
    pub(crate) x: Tensor<2>,
    /// The mode of each column.
    pub(crate) modes: Vec<u32>,
}

impl Positions {
    /// Positions of shape `[oscillators, batch]`, all in the first mode.
    pub fn new(x: Tensor<2>) -> Self {
        Self { modes: vec![0; x.dims()[1]], x }
    }

    /// The positions: `[oscillators, batch]`.
    pub fn x(&self) -> &Tensor<2> {
        &self.x
    }

    /// The mode of each column.
    pub fn modes(&self) -> &[u32] {
        &self.modes
    }

    /// Other positions in the same modes. `x` may hold several copies of the batch side by side.
    pub(crate) fn moved_to(&self, x: Tensor<2>) -> Self {
        Self { modes: self.modes.repeat(x.dims()[1] / self.len()), x }
    }

    pub(crate) fn len(&self) -> usize {
        self.modes.len()
    }

    /// The batch in pieces of at most `width` columns.
    pub(crate) fn split(&self, width: usize) -> impl Iterator<Item = Self> {
        self.modes.chunks(width).enumerate().map(move |(index, modes)| Self {
            x: self.x.clone().narrow(1, index * width, modes.len()),
            modes: modes.to_vec(),
        })
    }
}

/// The energy Ê of one time slice:
///
/// ```text
/// Ê = Σₙ  α x²/2 + β x⁴/4 + γ x⁶/6 + f_ext x
///   + Σₙₘ κ d²/2 + λ d⁴/4 + χ xₙ xₘ² + ω xₙ² xₘ,    d = xₙ − xₘ
/// ```
///
/// The methods here are the definition, in differentiable tensor code. Training and sampling use
/// faster kernels, which [`verify`](crate::verify) compares with them.
///
/// ```
/// use burn::tensor::{Device, Tensor};
/// use oscillon::{Energy, Kind, Positions, Topology};
///
/// // Two oscillators joined by a spring of stiffness 2, held at 1 and −2.
/// let device = Device::flex();
/// let spring = [(Kind::Kappa, Tensor::from_floats([2.0], &device))];
/// let energy = Energy::new(Topology::complete(2)?, spring.into(), &device)?;
/// let at = Positions::new(Tensor::from_floats([[1.0], [-2.0]], &device));
/// assert_eq!(energy.energy(&at).into_scalar::<f32>(), 9.0);
/// assert_eq!(energy.force(&at).into_data().try_to_vec::<f32>()?, [-6.0, 6.0]);
/// assert_eq!(energy.laplacian(&at).into_scalar::<f32>(), 4.0);
/// # Ok::<(), oscillon::Error>(())
/// ```
#[derive(Module, Debug)]
pub struct Energy {
    alpha: Param<Tensor<1>>,
    beta: Param<Tensor<1>>,
    gamma: Param<Tensor<1>>,
    f_ext: Param<Tensor<1>>,
    // A network without couplings or modes has none of these: GPUs dislike empty tensors.
    kappa: Option<Param<Tensor<1>>>,
    lambda: Option<Param<Tensor<1>>>,
    chi: Option<Param<Tensor<1>>>,
    omega: Option<Param<Tensor<1>>>,
    mode_alpha: Option<Param<Tensor<1>>>,
    mode_beta: Option<Param<Tensor<1>>>,
    mode_gamma: Option<Param<Tensor<1>>>,
    mode_f_ext: Option<Param<Tensor<1>>>,
    #[module(skip)]
    topology: Arc<Topology>,
}

/// The two ends of every coupling, each `[couplings, batch]`, and its coefficients as columns.
struct Pairs {
    ends: [Tensor<1, Int>; 2],
    xn: Tensor<2>,
    xm: Tensor<2>,
    coefficients: [Tensor<2>; 4],
}

impl Energy {
    /// An energy with the given coefficients. Kinds that are left out are zero.
    pub fn new(
        topology: impl Into<Arc<Topology>>,
        mut values: Coefficients,
        device: &Device,
    ) -> Result<Self> {
        let topology = topology.into();
        for (&kind, tensor) in &values {
            let wanted = if topology.kinds().contains(&kind) { topology.count(kind) } else { 0 };
            let (name, given) = (kind.name(), tensor.dims()[0]);
            ensure!(given == wanted, "{name} has {given} values, but the network has {wanted}");
        }
        let dtype = values.values().next().map_or(burn::tensor::DType::F32, Tensor::dtype);
        Ok(Self::from_fn(topology.clone(), |kind| match values.remove(&kind) {
            Some(tensor) => tensor.to_device(device),
            None => Tensor::zeros([topology.count(kind)], (device, dtype)),
        }))
    }

    pub(crate) fn from_fn(topology: Arc<Topology>, mut f: impl FnMut(Kind) -> Tensor<1>) -> Self {
        let [alpha, beta, gamma, f_ext] = Kind::LOCAL.map(|kind| Param::from_tensor(f(kind)));
        let kinds = topology.kinds();
        let mut optional = |kind: Kind| kinds.contains(&kind).then(|| Param::from_tensor(f(kind)));
        let [kappa, lambda, chi, omega] = Kind::PAIR.map(&mut optional);
        let [mode_alpha, mode_beta, mode_gamma, mode_f_ext] = Kind::MODE.map(&mut optional);
        Self {
            alpha,
            beta,
            gamma,
            f_ext,
            kappa,
            lambda,
            chi,
            omega,
            mode_alpha,
            mode_beta,
            mode_gamma,
            mode_f_ext,
            topology,
        }
    }

    /// A new energy made from this one's coefficients, cut loose from any autodiff graph.
    pub(crate) fn transformed(&self, mut f: impl FnMut(Kind, Tensor<1>) -> Tensor<1>) -> Self {
        let values = self.coefficients();
        Self::from_fn(self.topology.clone(), |kind| f(kind, values[&kind].clone()))
    }

    /// The energy a share `weight` of the way to `other`.
    pub(crate) fn towards(&self, other: &Self, weight: f32) -> Self {
        let goals = other.coefficients();
        self.transformed(|kind, from| (goals[&kind].clone() - from.clone()) * weight + from)
    }

    /// A copy on a device of any backend.
    pub(crate) fn moved_to(&self, device: &Device) -> Self {
        self.transformed(|_, values| download(values).upload(device))
    }

    /// Which coefficients the network has.
    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// The burn parameter of a kind, if the network has that kind.
    pub fn param(&self, kind: Kind) -> Option<&Param<Tensor<1>>> {
        match kind {
            Kind::Alpha => Some(&self.alpha),
            Kind::Beta => Some(&self.beta),
            Kind::Gamma => Some(&self.gamma),
            Kind::FExt => Some(&self.f_ext),
            Kind::Kappa => self.kappa.as_ref(),
            Kind::Lambda => self.lambda.as_ref(),
            Kind::Chi => self.chi.as_ref(),
            Kind::Omega => self.omega.as_ref(),
            Kind::ModeAlpha => self.mode_alpha.as_ref(),
            Kind::ModeBeta => self.mode_beta.as_ref(),
            Kind::ModeGamma => self.mode_gamma.as_ref(),
            Kind::ModeFExt => self.mode_f_ext.as_ref(),
        }
    }

    pub(crate) fn params(&self) -> impl Iterator<Item = (Kind, &Param<Tensor<1>>)> {
        self.topology.kinds().into_iter().filter_map(|kind| Some((kind, self.param(kind)?)))
    }

    /// The values of all coefficients, outside any autodiff graph.
    pub fn coefficients(&self) -> Coefficients {
        self.params().map(|(kind, param)| (kind, param.val().without_autodiff())).collect()
    }

    pub(crate) fn with_gamma_floor(mut self, floor: f64) -> Self {
        self.gamma = self.gamma.map(|gamma| {
            let tracked = gamma.is_require_grad();
            gamma.without_autodiff().clamp_min(floor).autodiff().set_require_grad(tracked)
        });
        self
    }

    /// Ê of each state: `[batch]`.
    pub fn energy(&self, at: &Positions) -> Tensor<1> {
        let [alpha, beta, gamma, f_ext] = self.local(at);
        let (x, x2) = (at.x.clone(), at.x.clone().square());
        // burn differentiates a division by a scalar in f32, whatever the tensor's precision.
        let even = alpha * 0.5 + x2.clone() * (beta * 0.25 + x2.clone() * gamma * (1.0 / 6.0));
        let mut total = (x2 * even + x * f_ext).sum_dim(0);
        if let Some(Pairs { xn, xm, coefficients: [kappa, lambda, chi, omega], .. }) =
            self.pairs(at)
        {
            let d2 = (xn.clone() - xm.clone()).square();
            let springs = d2.clone() * (kappa * 0.5 + d2 * lambda * 0.25);
            let cubic = xn.clone() * xm.clone() * (xm * chi + xn * omega);
            total = total + (springs + cubic).sum_dim(0);
        }
        total.reshape([at.len()])
    }

    /// f̂ = −∇Ê: `[oscillators, batch]`.
    pub fn force(&self, at: &Positions) -> Tensor<2> {
        let local = self.local_force(at);
        let Some(Pairs { ends, xn, xm, coefficients }) = self.pairs(at) else { return local };
        let [kappa, lambda, chi, omega] = coefficients;
        let d = xn.clone() - xm.clone();
        let spring = d.clone() * (d.square() * lambda + kappa);
        let (chi_xm, omega_xn) = (xm.clone() * chi, xn.clone() * omega);
        let on_n = spring.clone() + xm * (chi_xm.clone() + omega_xn.clone() * 2);
        let on_m = xn * (chi_xm * 2 + omega_xn) - spring;
        add_at_ends(local, ends, [-on_n, -on_m])
    }

    /// ∇²Ê of each state: `[batch]`.
    pub fn laplacian(&self, at: &Positions) -> Tensor<1> {
        self.curvature(at).sum_dim(0).reshape([at.len()])
    }

    /// ∂²Ê/∂xₙ², the Laplacian's share at each oscillator: `[oscillators, batch]`.
    pub(crate) fn curvature(&self, at: &Positions) -> Tensor<2> {
        let [alpha, beta, gamma, _] = self.local(at);
        let x2 = at.x.clone().square();
        let local = x2.clone() * (x2 * gamma * 5 + beta * 3) + alpha;
        let Some(Pairs { ends, xn, xm, coefficients }) = self.pairs(at) else { return local };
        let [kappa, lambda, chi, omega] = coefficients;
        let spring = (xn.clone() - xm.clone()).square() * lambda * 3 + kappa;
        add_at_ends(local, ends, [spring.clone() + xm * omega * 2, spring + xn * chi * 2])
    }

    /// The force without the couplings.
    pub(crate) fn local_force(&self, at: &Positions) -> Tensor<2> {
        let [alpha, beta, gamma, f_ext] = self.local(at);
        let x2 = at.x.clone().square();
        -(at.x.clone() * (x2.clone() * (x2 * gamma + beta) + alpha) + f_ext)
    }

    /// α, β, γ and f_ext as each state feels them: `[oscillators, 1 or batch]`.
    fn local(&self, at: &Positions) -> [Tensor<2>; 4] {
        let (sites, modes) = (self.topology.oscillators(), self.topology.modes());
        let shared = [&self.alpha, &self.beta, &self.gamma, &self.f_ext];
        let mut columns = None;
        std::array::from_fn(|index| {
            let value = shared[index].val().reshape([sites, 1]);
            let Some(offsets) = self.param(Kind::MODE[index]) else { return value };
            let columns =
                columns.get_or_insert_with(|| upload_indices(at.modes.clone(), &at.x.device()));
            offsets.val().reshape([sites, modes]).select(1, columns.clone()) + value
        })
    }

    fn pairs(&self, at: &Positions) -> Option<Pairs> {
        let edges = self.topology.edges();
        let column = |param: &Option<Param<Tensor<1>>>| {
            Some(param.as_ref()?.val().reshape([edges.len(), 1]))
        };
        let coefficients =
            [column(&self.kappa)?, column(&self.lambda)?, column(&self.chi)?, column(&self.omega)?];
        let ends =
            [0, 1].map(|end| upload_indices(edges.iter().map(|edge| edge[end]), &at.x.device()));
        let [xn, xm] = ends.clone().map(|end| at.x.clone().select(0, end));
        Some(Pairs { ends, xn, xm, coefficients })
    }
}

fn add_at_ends(total: Tensor<2>, ends: [Tensor<1, Int>; 2], values: [Tensor<2>; 2]) -> Tensor<2> {
    let add =
        |total: Tensor<2>, (end, value)| total.select_assign(0, end, value, IndexingUpdateOp::Add);
    ends.into_iter().zip(values).fold(total, add)
}
