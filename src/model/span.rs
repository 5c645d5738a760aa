//! An energy that spans several slices, so that each state of a batch can be at a time of its own.
//!
//! A driven parameter then holds one row of values for each slice, or a single row if all slices
//! have the same.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::{Energy, Kind, Parameter, Positions, Topology, Values};
use crate::ground::transfer::view;

impl Energy {
    /// These slices as one energy.
    pub(crate) fn spanning(slices: &[Self]) -> Self {
        let table = |parameter: &Parameter, first: Tensor<1>| {
            let name = parameter.name();
            let is_common = |slice: &Self| *view(slice.value(name)) == *view(first.clone());
            match parameter.is_static() || slices[1..].iter().all(is_common) {
                true => first,
                false => Self::table(slices, name),
            }
        };
        Self { slices: slices.len(), ..slices[0].mapped(table) }
    }

    /// A parameter's values at each of these slices in turn.
    pub(crate) fn table(slices: &[Self], name: &str) -> Tensor<1> {
        match slices {
            [only] => only.value(name),
            _ => Tensor::cat(slices.iter().map(|slice| slice.value(name)).collect(), 0),
        }
    }

    /// How many slices it spans.
    pub(crate) fn slices(&self) -> usize {
        self.slices
    }

    pub(crate) fn at_slice(&self, slice: usize) -> Self {
        let row = |parameter: &Parameter, values: Tensor<1>| {
            let count = parameter.count(&self.topology);
            if values.dims()[0] == count { values } else { values.narrow(0, slice * count, count) }
        };
        Self { slices: 1, ..self.mapped(row) }
    }

    /// A parameter's gradient, from the gradients at single slices. It has the shape of the values.
    pub(crate) fn gathered(&self, parameter: &Parameter, parts: &[(usize, Values)]) -> Tensor<1> {
        let name = parameter.name();
        let count = self.value(name).dims()[0] / parameter.count(&self.topology);
        let mut rows: Vec<Option<Tensor<1>>> = vec![None; count];
        for (slice, gradient) in parts {
            let row = &mut rows[slice % count];
            *row = Some(row.take().into_iter().fold(gradient[name].clone(), |a, b| a + b));
        }
        let zeros = || parts[0].1[name].zeros_like();
        Tensor::cat(rows.into_iter().map(|row| row.unwrap_or_else(zeros)).collect(), 0)
    }

    /// The same knobs on a [stacked](Topology::is_stacked) network, which has α and f_ext of each
    /// slice as a mode's offsets.
    pub(crate) fn stacked(&self, network: &Arc<Topology>) -> Self {
        Self::build(network.clone(), |parameter| match parameter.kind() {
            Some(Kind::Alpha | Kind::FExt) => self.value(Kind::Beta.name()).zeros_like(),
            Some(offset @ (Kind::ModeAlpha | Kind::ModeFExt)) => {
                transposed(self.value(Parameter::from(offset).knob_name()), self.slices)
            }
            _ => self.value(parameter.name()),
        })
    }
}

impl Positions {
    /// The same states on a [stacked](Topology::is_stacked) network.
    pub(crate) fn stacked(&self) -> Self {
        Self { modes: self.slices.clone(), ..self.clone() }
    }
}

/// A flat matrix with so many rows, column by column.
pub(crate) fn transposed(values: Tensor<1>, rows: usize) -> Tensor<1> {
    values.reshape([rows as i32, -1]).transpose().flatten(0, 1)
}
