/// The forward process at one time: x_t = signal · x_0 + noise · ε.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub signal: f64,
    pub noise: f64,
}

impl Moment {
    pub fn at(time: f64, kt: f64) -> Self {
        Self { signal: (-time).exp(), noise: (-kt * (-2.0 * time).exp_m1()).sqrt() }
    }
}
