//! Knobs that are each a static mix of a few shared signals.
//!
//! At slice s a knob is offset + unit[s] · Σᵣ mix[r] · signal[r][s]. The offset makes the physical
//! knob the mix itself, and the units give Adam the step sizes that each slice has on its own.

use nalgebra::{DMatrix, DMatrixView, DMatrixViewMut};

use crate::model::{Mix, Window};

pub(super) struct Lines {
    lines: usize,
    knobs: usize,
    offset: f32,
    units: Vec<f32>,
    /// Less the offset.
    windows: Vec<Window>,
    gaps: Vec<f64>,
    /// What a signal is multiplied by, and its mix divided by, for the mix to be a share.
    scales: Vec<f32>,
}

impl Lines {
    /// Returns the array too, whose knobs come close to `wanted`: a column for each slice.
    pub fn new(
        lines: usize,
        wanted: &DMatrix<f32>,
        offset: f32,
        units: Vec<f32>,
        windows: Vec<Window>,
        times: &[f64],
    ) -> (Self, Vec<f32>) {
        const SWEEPS: usize = 60;
        let windows = windows
            .iter()
            .map(|own| Window { low: own.low - offset, high: own.high - offset, ..*own })
            .collect();
        let gaps = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let (knobs, slices) = wanted.shape();
        let mut this =
            Self { lines, knobs, offset, units, windows, gaps, scales: vec![1.0; lines] };
        let target = DMatrix::from_fn(knobs, slices, |knob, slice| {
            (wanted[(knob, slice)] - offset) / this.units[slice]
        });

        // Each signal starts as a bump on its own stretch of time, which keeps them apart for Adam.
        // If no knob can be zero, the first is the least that the limits allow.
        let floors = usize::from(this.excludes_zero() && lines > 1);
        let (bumps, sign) =
            ((lines - floors - 1) as f32, if this.windows[0].high <= 0.0 { -1.0 } else { 1.0 });
        let height = sign * target.amax().max(1.0);
        let bump = |slice: usize, line: usize| match line.checked_sub(floors) {
            Some(own) => {
                height
                    * (1.0 - (bumps * slice as f32 / (slices - 1) as f32 - own as f32).abs())
                        .max(0.0)
            }
            None => 0.0,
        };
        let mut array = vec![0.0; knobs * lines];
        array.extend(DMatrix::from_fn(slices, lines, bump).iter());
        this.constrain(&mut array);
        for sweep in 0..SWEEPS {
            let (mut mix, mut signals) = this.parts_mut(&mut array);
            match sweep % 3 {
                1 => refit(&mut signals, &mix.clone_owned(), &target.transpose()),
                _ => refit(&mut mix, &signals.clone_owned(), &target),
            }
            this.constrain(&mut array);
        }
        // A step in the mix then moves a knob as far as a step of its own would.
        let (mut mix, mut signals) = this.parts_mut(&mut array);
        for line in 0..lines {
            this.scales[line] =
                Some(signals.column(line).amax()).filter(|peak| peak.is_normal()).unwrap_or(1.0);
            signals.column_mut(line).unscale_mut(this.scales[line]);
            mix.column_mut(line).scale_mut(this.scales[line]);
        }
        (this, array)
    }

    /// The mix comes first in the array, and the signals after it.
    pub fn mix_length(&self) -> usize {
        self.knobs * self.lines
    }

    fn parts<'a>(&self, array: &'a [f32]) -> (DMatrixView<'a, f32>, DMatrixView<'a, f32>) {
        let (mix, signals) = array.split_at(self.mix_length());
        (
            DMatrixView::from_slice(mix, self.knobs, self.lines),
            DMatrixView::from_slice(signals, self.units.len(), self.lines),
        )
    }

    fn parts_mut<'a>(
        &self,
        array: &'a mut [f32],
    ) -> (DMatrixViewMut<'a, f32>, DMatrixViewMut<'a, f32>) {
        let (mix, signals) = array.split_at_mut(self.mix_length());
        (
            DMatrixViewMut::from_slice(mix, self.knobs, self.lines),
            DMatrixViewMut::from_slice(signals, self.units.len(), self.lines),
        )
    }

    fn mixed(&self, array: &[f32], slice: usize, offset: f32) -> Vec<f32> {
        let (mut knobs, (_, signals)) = (vec![offset; self.knobs], self.parts(array));
        for (mix, signal) in array.chunks_exact(self.knobs).zip(signals.row(slice).iter()) {
            let level = signal * self.units[slice];
            knobs.iter_mut().zip(mix).for_each(|(knob, weight)| *knob += weight * level);
        }
        knobs
    }

    pub fn knobs(&self, array: &[f32], slice: usize) -> Vec<f32> {
        self.mixed(array, slice, self.offset)
    }

    /// The chain rule. A signal's gradient is a sum over the knobs that it drives.
    pub fn add_gradient(
        &self,
        array: &[f32],
        slice: usize,
        of_knobs: &[f32],
        weight: f32,
        total: &mut [f32],
    ) {
        let ((mix, signals), (mut of_mix, mut of_signals)) =
            (self.parts(array), self.parts_mut(total));
        let (factor, of_knobs) =
            (weight * self.units[slice], nalgebra::DVectorView::from_slice(of_knobs, self.knobs));
        for line in 0..self.lines {
            of_mix.column_mut(line).axpy(factor * signals[(slice, line)], &of_knobs, 1.0);
            of_signals[(slice, line)] += factor * mix.column(line).dot(&of_knobs);
        }
    }

    pub fn mix(&self, array: &[f32]) -> Mix {
        let rows = array.chunks_exact(self.knobs).take(self.lines).map(<[f32]>::to_vec);
        Mix(rows.chain([vec![self.offset; self.knobs]]).collect())
    }

    fn excludes_zero(&self) -> bool {
        self.windows.iter().any(|own| own.low > 0.0 || own.high < 0.0)
    }

    /// Brings every knob within its limits, and keeps it a mix.
    pub fn constrain(&self, array: &mut [f32]) {
        let is_free = |own: &Window| {
            own.low.is_infinite() && own.high.is_infinite() && own.slew.is_infinite()
        };
        if self.windows.iter().all(is_free) {
            return;
        }
        let surrounds_zero = self.windows.iter().all(|own| own.low < 0.0 && own.high > 0.0);
        if surrounds_zero { self.shrink(array) } else { self.average(array) }
    }

    /// A knob that passes a limit is scaled down as a whole.
    fn shrink(&self, array: &mut [f32]) {
        let (mut excess, mut before) = (vec![1.0f32; self.knobs], Vec::new());
        for (slice, window) in self.windows.iter().enumerate() {
            let now = self.mixed(array, slice, 0.0);
            for (knob, (excess, value)) in excess.iter_mut().zip(&now).enumerate() {
                let rate = before.get(knob).map_or(0.0, |before: &f32| {
                    (value - before).abs() / (window.slew * self.gaps[slice - 1]) as f32
                });
                *excess = excess.max(value / window.high).max(value / window.low).max(rate);
            }
            before = now;
        }
        for mix in array.chunks_exact_mut(self.knobs).take(self.lines) {
            mix.iter_mut().zip(&excess).for_each(|(weight, excess)| *weight /= excess);
        }
    }

    /// The signals keep to the limits, and so does any average of them. The shares may sum to less
    /// if a knob can be zero, and to more if nothing bounds its size.
    fn average(&self, array: &mut [f32]) {
        let is_bounded = self
            .windows
            .iter()
            .any(|own| own.slew.is_finite() || own.low.is_finite() && own.high.is_finite());
        let sums = [f32::from(self.excludes_zero()), if is_bounded { 1.0 } else { f32::INFINITY }];
        let (mut mix, mut signals) = self.parts_mut(array);
        for (mut signal, scale) in signals.column_iter_mut().zip(&self.scales) {
            let mut before = None;
            for (slice, (own, window)) in signal.iter_mut().zip(&self.windows).enumerate() {
                let [low, high] =
                    window.beside(before.map(|before| (before, self.gaps[slice - 1])));
                let level = (*own * scale * self.units[slice]).clamp(low, high);
                (*own, before) = (level / (scale * self.units[slice]), Some(level));
            }
        }
        for mut weights in mix.row_iter_mut() {
            weights.apply(|weight| *weight = weight.max(0.0));
            let sum: f32 =
                weights.iter().zip(&self.scales).map(|(weight, scale)| weight / scale).sum();
            // What is missing comes from the first signal, which is the least.
            weights[0] += (sums[0] - sum).max(0.0) * self.scales[0];
            weights.unscale_mut((sum / sums[1]).max(1.0));
        }
    }
}

/// One pass of least squares over the columns of `own`, for own · otherᵀ ≈ target.
fn refit(own: &mut DMatrixViewMut<f32>, other: &DMatrix<f32>, target: &DMatrix<f32>) {
    let (gram, projected) = (other.tr_mul(other), target * other);
    for line in (0..own.ncols()).filter(|&line| gram[(line, line)] > 1e-12 * gram.trace()) {
        let left = projected.column(line) - &*own * gram.column(line);
        own.column_mut(line).axpy(gram[(line, line)].recip(), &left, 1.0);
    }
}
