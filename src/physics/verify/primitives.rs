//! The kernels that know no energy: the noise, and Adam's update.

use burn::tensor::DType;

use super::Check;
use super::check::{largest, worst};
use crate::ground::random::Key;
use crate::ground::transfer::download_f64;
use crate::kernels::simd::{AdamStep, Instructions};
use crate::kernels::{Kernels, reference_normal, tensor};

/// WGSL promises its sine and cosine to 2⁻¹¹ only, and a radius of 4 multiplies that.
pub(super) const GPU_NOISE: f64 = 2e-3;

pub(super) fn check(kernels: &Kernels) -> Vec<Check> {
    const ROWS: usize = 35;
    const COLUMNS: std::ops::Range<usize> = 3..40;
    let key = Key::new(1);
    let reference: Vec<f64> = (0..ROWS)
        .flat_map(|row| COLUMNS.map(move |column| reference_normal(key, row, column)))
        .collect();
    let row = |name: &str, drawn: Vec<f64>| {
        let gaps: Vec<f64> = drawn.iter().zip(&reference).map(|(a, b)| a - b).collect();
        Check::new(
            &format!("{name} noise against the definition"),
            "noise",
            DType::F32,
            largest(&gaps),
        )
    };
    let on_device = download_f64(tensor::normal(&[key], ROWS, COLUMNS, kernels.device()));
    let mut checks = vec![row("tensor", on_device).within(Some(GPU_NOISE))];
    for instructions in Instructions::available() {
        let name = format!("SIMD {}", instructions.name());
        checks.push(row(
            &name,
            instructions.normal(key, ROWS, COLUMNS).into_iter().map(f64::from).collect(),
        ));
        let error = adam_error(instructions, &reference);
        checks.push(Check::new(
            &format!("{name} update against Adam's formula"),
            "adam",
            DType::F32,
            error,
        ));
    }
    checks
}

fn adam_error(instructions: Instructions, numbers: &[f64]) -> f64 {
    let step = AdamStep { betas: [0.9, 0.7], epsilon: 0.1, rate: 0.5, retained: 0.8 };
    let rows: Vec<[f32; 4]> =
        numbers.as_chunks::<4>().0.iter().map(|row| row.map(|x| x as f32)).collect();
    let column = |index: usize| rows.iter().map(|row| row[index]).collect::<Vec<f32>>();
    let (mut updated, mut first) = (column(1), column(2));
    let mut second: Vec<f32> = column(3).into_iter().map(f32::abs).collect();
    step.apply(instructions, &column(0), &mut updated, [&mut first, &mut second]);
    let error = |(index, &[value, slope, mean, square]): (usize, &[f32; 4])| {
        let mean = 0.9 * mean + 0.1 * slope;
        let square = 0.7 * square.abs() + 0.3 * slope * slope;
        let value = 0.8 * value - 0.5 * mean / (square.sqrt() + 0.1);
        largest(
            &[updated[index] - value, first[index] - mean, second[index] - square].map(f64::from),
        )
    };
    rows.iter().enumerate().map(error).fold(0.0, worst)
}
