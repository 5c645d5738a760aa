//! Expressions with shared parts, simplified as they are built, and their derivatives.
//!
//! Constant factors move to the outside. The forces on a coupling's two ends then come out as one
//! node with two signs, and are computed once.

use std::collections::{BTreeMap, HashMap};
use std::f64::consts::LN_2;

use super::function::Function;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Symbol {
    /// At the first or the second end.
    Position(usize),
    /// A local rule's vector, at the first or the second end.
    Vector(usize),
    Knob(usize),
    /// A local rule's factor on the Laplacian.
    Bath,
}

/// `scale` times a node.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Expression {
    pub scale: f64,
    pub node: usize,
}

/// A number that can be part of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Real(u64);

impl Real {
    pub fn new(value: f64) -> Self {
        Self(value.to_bits())
    }

    pub fn get(self) -> f64 {
        f64::from_bits(self.0)
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Node {
    Symbol(Symbol),
    /// Nodes and their whole exponents.
    Product(BTreeMap<usize, i32>),
    /// a + ratio · b
    Sum(usize, Real, usize),
    /// Of scale · node.
    Call(Function, Real, usize),
    /// (scale · node) to an exponent that is not whole.
    Power(Real, usize, Real),
}

/// The empty product.
pub(super) const ONE: usize = 0;
const LARGEST_SIZE: usize = 50_000;
const LARGEST_DEPTH: usize = 300;
const LARGEST_EXPONENT: i32 = 256;

impl Expression {
    pub fn number(scale: f64) -> Self {
        Self { scale, node: ONE }
    }

    fn of(node: usize) -> Self {
        Self { scale: 1.0, node }
    }

    pub fn times(self, factor: f64) -> Self {
        match self.scale * factor {
            0.0 => Self::number(0.0),
            scale => Self { scale, ..self },
        }
    }

    pub fn is_zero(self) -> bool {
        self.scale == 0.0
    }
}

#[derive(Default)]
pub(super) struct Graph {
    pub nodes: Vec<Node>,
    depths: Vec<usize>,
    known: HashMap<Node, usize>,
    derivatives: HashMap<(usize, Symbol), Expression>,
    size: usize,
    /// Whether sums give up their common factors. The energy's must not, or its derivatives would
    /// repeat each of them by the product rule.
    pub is_factoring: bool,
    /// Once set, results mean nothing and cost nothing.
    pub is_overgrown: bool,
}

impl Graph {
    pub fn new() -> Self {
        let mut graph = Self::default();
        graph.intern(Node::Product(BTreeMap::new()));
        graph
    }

    fn intern(&mut self, node: Node) -> Expression {
        if let Some(&known) = self.known.get(&node) {
            return Expression::of(known);
        }
        let parts = match node {
            Node::Symbol(_) => Vec::new(),
            Node::Product(ref factors) => factors.keys().copied().collect(),
            Node::Sum(a, _, b) => vec![a, b],
            Node::Call(_, _, inner) | Node::Power(_, inner, _) => vec![inner],
        };
        let depth = parts.len() + parts.iter().map(|&part| self.depths[part]).max().unwrap_or(0);
        self.size += 1 + parts.len();
        self.is_overgrown |= self.size > LARGEST_SIZE || depth > LARGEST_DEPTH;
        if self.is_overgrown {
            return Expression::number(1.0);
        }
        self.known.insert(node.clone(), self.nodes.len());
        self.nodes.push(node);
        self.depths.push(depth);
        Expression::of(self.nodes.len() - 1)
    }

    pub fn symbol(&mut self, symbol: Symbol) -> Expression {
        self.intern(Node::Symbol(symbol))
    }

    fn factors(&self, node: usize) -> BTreeMap<usize, i32> {
        match &self.nodes[node] {
            Node::Product(factors) => factors.clone(),
            _ => [(node, 1)].into(),
        }
    }

    fn of_factors(&mut self, mut factors: BTreeMap<usize, i32>) -> Expression {
        factors.retain(|_, exponent| *exponent != 0);
        self.is_overgrown |= factors.values().any(|exponent| exponent.abs() > LARGEST_EXPONENT);
        match factors.first_key_value() {
            Some((&only, 1)) if factors.len() == 1 => Expression::of(only),
            _ => self.intern(Node::Product(factors)),
        }
    }

    pub fn product(&mut self, a: Expression, b: Expression) -> Expression {
        let mut factors = self.factors(a.node);
        self.factors(b.node)
            .into_iter()
            .for_each(|(node, exponent)| *factors.entry(node).or_default() += exponent);
        self.of_factors(factors).times(a.scale * b.scale)
    }

    pub fn sum(&mut self, a: Expression, b: Expression) -> Expression {
        if a.is_zero() || b.is_zero() {
            return if a.is_zero() { b } else { a };
        }
        if a.node == b.node {
            return Expression::of(a.node).times(a.scale + b.scale);
        }
        // Common factors come out, which gives a polynomial Horner's form.
        let [mut of_a, mut of_b] = [a, b].map(|part| self.factors(part.node));
        let shared = |(node, power): (&usize, &i32)| Some((*node, *power.min(of_b.get(node)?)));
        let common: BTreeMap<usize, i32> =
            of_a.iter().filter_map(shared).filter(|(_, least)| *least > 0).collect();
        if self.is_factoring && !common.is_empty() {
            for (node, exponent) in of_a.iter_mut().chain(&mut of_b) {
                *exponent -= common.get(node).unwrap_or(&0);
            }
            let rests =
                [self.of_factors(of_a).times(a.scale), self.of_factors(of_b).times(b.scale)];
            let (rest, common) = (self.sum(rests[0], rests[1]), self.of_factors(common));
            return self.product(common, rest);
        }
        // The ratio is at most 1, so that it cannot overflow.
        let (lead, other) =
            if (a.scale.abs(), b.node) > (b.scale.abs(), a.node) { (a, b) } else { (b, a) };
        self.intern(Node::Sum(lead.node, Real::new(other.scale / lead.scale), other.node))
            .times(lead.scale)
    }

    pub fn power(&mut self, base: Expression, exponent: Expression) -> Expression {
        let number = exponent.scale;
        if exponent.node != ONE {
            let logarithm = self.call(Function::Log, base);
            let product = self.product(exponent, logarithm);
            self.call(Function::Exp, product)
        } else if base.node == ONE {
            Expression::number(base.scale.powf(number))
        } else if number.fract() == 0.0 {
            let whole = number.clamp(-1e6, 1e6) as i32;
            let factors =
                self.factors(base.node).into_iter().map(|(node, power)| (node, power * whole));
            self.of_factors(factors.collect()).times(base.scale.powi(whole))
        } else {
            self.intern(Node::Power(Real::new(base.scale), base.node, Real::new(number)))
        }
    }

    pub fn call(&mut self, function: Function, of: Expression) -> Expression {
        if of.node == ONE {
            return Expression::number(function.of(of.scale));
        }
        let stable = (function == Function::Log).then(|| self.log_of_exponentials(of)).flatten();
        stable.unwrap_or_else(|| self.intern(Node::Call(function, Real::new(of.scale), of.node)))
    }

    /// log(eᵃ + eᵇ) = (a + b)/2 + log cosh((a − b)/2) + log 2, which does not overflow.
    fn log_of_exponentials(&mut self, of: Expression) -> Option<Expression> {
        let Node::Sum(a, ratio, b) = self.nodes[of.node] else { return None };
        let exponent = |node: usize| match self.nodes[node] {
            _ if node == ONE => Some(Expression::number(0.0)),
            Node::Call(Function::Exp, scale, node) => {
                Some(Expression { scale: 0.5 * scale.get(), node })
            }
            _ => None,
        };
        let (a, b) =
            exponent(a).zip(exponent(b)).filter(|_| ratio.get() == 1.0 && of.scale > 0.0)?;
        let (mean, gap) = (self.sum(a, b), self.sum(a, b.times(-1.0)));
        let rest = self.call(Function::LogCosh, gap);
        let sum = self.sum(mean, rest);
        Some(self.sum(sum, Expression::number(LN_2 + of.scale.ln())))
    }

    pub fn derivative(&mut self, of: Expression, by: Symbol) -> Expression {
        if self.is_overgrown {
            return Expression::number(0.0);
        }
        if let Some(known) = self.derivatives.get(&(of.node, by)) {
            return known.times(of.scale);
        }
        let whole = Expression::of(of.node);
        let found = match self.nodes[of.node].clone() {
            Node::Symbol(symbol) => Expression::number(f64::from(symbol == by)),
            Node::Sum(a, ratio, b) => {
                let [a, b] = [a, b].map(|part| self.derivative(Expression::of(part), by));
                self.sum(a, b.times(ratio.get()))
            }
            Node::Product(factors) => {
                factors.iter().fold(Expression::number(0.0), |sum, (&node, &exponent)| {
                    let term = self.chain(Expression::of(node), by, |graph| {
                        let mut others = factors.clone();
                        others.insert(node, exponent - 1);
                        graph.of_factors(others).times(exponent.into())
                    });
                    self.sum(sum, term)
                })
            }
            Node::Call(function, scale, node) => {
                let inner = Expression { scale: scale.get(), node };
                self.chain(inner, by, |graph| graph.slope(function, inner, whole))
            }
            Node::Power(scale, node, exponent) => {
                let (inner, exponent) = (Expression { scale: scale.get(), node }, exponent.get());
                self.chain(inner, by, |graph| {
                    graph.power(inner, Expression::number(exponent - 1.0)).times(exponent)
                })
            }
        };
        self.derivatives.insert((of.node, by), found);
        found.times(of.scale)
    }

    fn chain(
        &mut self,
        inner: Expression,
        by: Symbol,
        outer: impl FnOnce(&mut Self) -> Expression,
    ) -> Expression {
        let inner = self.derivative(inner, by);
        if inner.is_zero() {
            return inner;
        }
        let outer = outer(self);
        self.product(outer, inner)
    }

    /// The derivative of a function, which has this `value` at `at`.
    fn slope(&mut self, function: Function, at: Expression, value: Expression) -> Expression {
        let number = Expression::number;
        match function {
            Function::Exp => value,
            Function::Log => self.power(at, number(-1.0)),
            Function::Sqrt => self.power(value, number(-1.0)).times(0.5),
            Function::Reciprocal => self.product(value, value).times(-1.0),
            Function::Sin => self.call(Function::Cos, at),
            Function::Cos => self.call(Function::Sin, at).times(-1.0),
            Function::LogCosh => self.call(Function::Tanh, at),
            Function::Tanh => {
                let square = self.product(value, value);
                self.sum(number(1.0), square.times(-1.0))
            }
            Function::Abs => self.call(Function::Sign, at),
            Function::Sign => number(0.0),
        }
    }
}
