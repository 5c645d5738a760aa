//! A term that is a line of text. All that the rules need of it is derived symbolically.

mod function;
mod graph;
mod parse;
pub(crate) mod tape;
#[cfg(test)]
mod tests;

use anyhow::{Context, Result, ensure};
use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use super::{Inputs, Parameter, Place, Role, Term};
use crate::ground::{Classify, FailureKind};
use graph::{Expression, Graph};
use tape::{Function, Operation, Symbol, Tape};

/// A formula as configs and protocol files hold it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Definition {
    pub on: On,
    pub energy: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum On {
    Oscillators,
    Couplings,
}

/// A [`Term`] of Ê, given as text. Every name but `x`, `y`, `pi` and the functions is a knob. A
/// protocol file carries the text, so it loads with no code.
///
/// ```
/// use oscillon::{Formula, Term};
///
/// let junctions = Formula::on_couplings("josephson", "-j * cos(x - y)")?;
/// assert_eq!(junctions.parameters()[0].name(), "j");
/// # Ok::<(), oscillon::Error>(())
/// ```
#[derive(Debug)]
pub struct Formula {
    name: String,
    pub(crate) definition: Definition,
    pub(crate) knobs: Vec<Parameter>,
    energy: Tape,
    /// For each end.
    pub(crate) forces: Tape,
    pub(crate) curvatures: Tape,
    /// For each knob ∇φ · vectors, and the same with bath · ∇²φ.
    pub(crate) projections: [Tape; 2],
}

impl Formula {
    /// A term on each oscillator, whose position is `x`.
    pub fn on_oscillators(name: &str, energy: &str) -> Result<Self> {
        Self::new(name, Definition { on: On::Oscillators, energy: energy.to_owned() })
    }

    /// A term on each coupling n < m, whose ends are at `x` and `y`.
    pub fn on_couplings(name: &str, energy: &str) -> Result<Self> {
        Self::new(name, Definition { on: On::Couplings, energy: energy.to_owned() })
    }

    pub(crate) fn new(name: &str, definition: Definition) -> Result<Self> {
        let formula = Self::derive(name, definition);
        formula
            .with_context(|| format!("the formula of term `{name}`"))
            .classify(FailureKind::Config)
    }

    fn derive(name: &str, definition: Definition) -> Result<Self> {
        let (mut graph, ends) = (Graph::new(), if definition.on == On::Couplings { 2 } else { 1 });
        let (energy, names) = parse::parse(&mut graph, &definition.energy, ends)?;
        graph.is_factoring = true;
        let gradient = |graph: &mut Graph, of: Expression| {
            Vec::from_iter((0..ends).map(|end| graph.derivative(of, Symbol::Position(end))))
        };
        let diagonal = |graph: &mut Graph, slopes: &[Expression]| {
            Vec::from_iter(
                (0..ends).map(|end| graph.derivative(slopes[end], Symbol::Position(end))),
            )
        };
        let slopes = gradient(&mut graph, energy);
        let curvatures = diagonal(&mut graph, &slopes);

        let (mut knobs, mut linear, mut projections) =
            (Vec::new(), Vec::new(), [Vec::new(), Vec::new()]);
        for (index, name) in names.iter().enumerate() {
            let phi = graph.derivative(energy, Symbol::Knob(index));
            let slopes = gradient(&mut graph, phi);
            ensure!(
                graph.is_overgrown || slopes.iter().any(|slope| !slope.is_zero()),
                "the knob `{name}` changes no force"
            );
            let (mut along, mut laplacian) = (Expression::number(0.0), Expression::number(0.0));
            for (end, curvature) in diagonal(&mut graph, &slopes).into_iter().enumerate() {
                let vector = graph.symbol(Symbol::Vector(end));
                let product = graph.product(slopes[end], vector);
                (along, laplacian) = (graph.sum(along, product), graph.sum(laplacian, curvature));
            }
            let bath = graph.symbol(Symbol::Bath);
            let bath = graph.product(bath, laplacian);
            projections[0].push(along);
            projections[1].push(graph.sum(along, bath));

            // Of a product of two knobs only the first is linear, so that the term doubles with them all.
            let is_linear = linear
                .iter()
                .chain([&index])
                .all(|&other| graph.derivative(phi, Symbol::Knob(other)).is_zero());
            linear.extend(is_linear.then_some(index));
            let knob =
                Parameter::new(name, if ends == 2 { Place::Coupling } else { Place::Oscillator });
            knobs.push(if is_linear {
                knob.in_role(Role::Linear)
            } else {
                knob.in_role(Role::Nonlinear).starting_at(1.0)
            });
        }
        ensure!(!graph.is_overgrown, "the formula or its derivatives are too large");
        ensure!(
            slopes.iter().any(|slope| !slope.is_zero()),
            "the formula does not depend on the positions"
        );
        let forces = Vec::from_iter(slopes.iter().map(|slope| slope.times(-1.0)));
        let [energy, forces, curvatures] =
            [&[energy][..], &forces, &curvatures].map(|outputs| Tape::new(&graph, outputs));
        let projections = projections.map(|outputs| Tape::new(&graph, &outputs));
        let mut numbers =
            [&energy, &forces, &curvatures].into_iter().chain(&projections).flat_map(Tape::numbers);
        ensure!(
            numbers.all(|number| (number as f32).is_finite()),
            "the formula or its derivatives hold a number too large for f32"
        );
        drop(numbers);
        Ok(Self {
            name: name.to_owned(),
            definition,
            knobs,
            energy,
            forces,
            curvatures,
            projections,
        })
    }

    /// Values at which nothing cancels by chance.
    fn anywhere(symbol: Symbol) -> f64 {
        match symbol {
            Symbol::Position(end) => 0.83 - 0.52 * end as f64,
            Symbol::Knob(index) => 0.61 + 0.013 * index as f64,
            _ => 0.0,
        }
    }

    /// Whether part of its force has no linear knob, so that no setting scales the whole term.
    pub(crate) fn has_fixed_part(&self) -> bool {
        let at = |symbol: Symbol| match symbol {
            Symbol::Knob(index) if self.knobs[index].role == Role::Linear => 0.0,
            _ => Self::anywhere(symbol),
        };
        self.forces.values(at, &[]).iter().any(|&force| force != 0.0)
    }

    /// Whether its force jumps somewhere. Its curvature then lacks a delta function.
    pub(crate) fn has_kink(&self) -> bool {
        self.forces.operations.iter().enumerate().any(|(index, operation)| {
            let Operation::Call(Function::Sign, argument) = *operation else { return false };
            let [left, right] = [-1.0, 1.0]
                .map(|sign| self.forces.values(Self::anywhere, &[(argument, 0.0), (index, sign)]));
            left != right
        })
    }

    fn at_ends(&self, inputs: &Inputs) -> Vec<Tensor<2>> {
        match self.definition.on {
            On::Oscillators => vec![inputs.x()],
            On::Couplings => inputs.ends().into(),
        }
    }

    /// Each output is `[oscillators or couplings, batch]`. A projection needs a `rule`'s vectors and bath.
    pub(crate) fn evaluate(
        &self,
        tape: &Tape,
        inputs: &Inputs,
        rule: Option<(&Inputs, f64)>,
    ) -> Vec<Tensor<2>> {
        let positions = self.at_ends(inputs);
        let zeros = positions[0].zeros_like();
        let (vectors, bath) =
            rule.map(|(vectors, bath)| (self.at_ends(vectors), bath)).unwrap_or_default();
        tape.tensors(&zeros, |symbol| match symbol {
            Symbol::Position(end) => positions[end].clone(),
            Symbol::Vector(end) => vectors[end].clone(),
            Symbol::Knob(index) => inputs.parameter(self.knobs[index].name()),
            Symbol::Bath => zeros.clone() + bath,
        })
    }

    fn per_oscillator(&self, tape: &Tape, inputs: &Inputs) -> Tensor<2> {
        match <[Tensor<2>; 2]>::try_from(self.evaluate(tape, inputs, None)) {
            Ok(both) => inputs.sum_at_ends(both),
            Err(mut one) => one.remove(0),
        }
    }
}

impl Term for Formula {
    fn name(&self) -> &str {
        &self.name
    }

    fn parameters(&self) -> Vec<Parameter> {
        self.knobs.clone()
    }

    fn energy(&self, inputs: &Inputs) -> Tensor<1> {
        self.evaluate(&self.energy, inputs, None).remove(0).sum_dim(0).flatten(0, 1)
    }

    fn force(&self, inputs: &Inputs) -> Tensor<2> {
        self.per_oscillator(&self.forces, inputs)
    }

    fn curvature(&self, inputs: &Inputs) -> Tensor<2> {
        self.per_oscillator(&self.curvatures, inputs)
    }
}
