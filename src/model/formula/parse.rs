//! From text to an expression, by precedence climbing.
//!
//! The parser crates for arithmetic either read −x^2 as (−x)^2 or give no position for a fault.

use std::fmt::Display;

use anyhow::{Error, Result, anyhow};

use super::graph::{Expression, Graph};
use super::tape::{Function, Symbol};

const LONGEST: usize = 2000;
const DEEPEST: usize = 40;
const MOST_KNOBS: usize = 32;
const FUNCTIONS: [&str; 11] =
    ["exp", "log", "sqrt", "sin", "cos", "tanh", "cosh", "sinh", "abs", "softplus", "sigmoid"];
/// How tightly each operator binds. A sign binds as a product does, so −x^2 is −(x^2).
const SUM: u8 = 1;
const PRODUCT: u8 = 2;
const POWER: u8 = 3;

struct Parser<'a> {
    graph: &'a mut Graph,
    letters: Vec<char>,
    at: usize,
    ends: usize,
    knobs: Vec<String>,
}

/// The expression in the positions of so many `ends`, and its knobs in the order of their first use.
pub(super) fn parse(
    graph: &mut Graph,
    text: &str,
    ends: usize,
) -> Result<(Expression, Vec<String>)> {
    let letters: Vec<char> = text.chars().take(LONGEST + 1).collect();
    anyhow::ensure!(
        letters.len() <= LONGEST,
        "the formula is too long: the limit is {LONGEST} characters"
    );
    let mut parser = Parser { graph, letters, at: 0, ends, knobs: Vec::new() };
    let expression = parser.expression(SUM, 0)?;
    match parser.peek() {
        None => Ok((expression, parser.knobs)),
        Some(_) => Err(parser.unexpected("an operator, such as `*`")),
    }
}

impl Parser<'_> {
    fn fault(&self, at: usize, cause: impl Display) -> Error {
        anyhow!("at character {}: {cause}", at + 1)
    }

    fn unexpected(&self, wanted: &str) -> Error {
        let found = self
            .letters
            .get(self.at)
            .map_or("the end".to_owned(), |letter| format!("`{}`", letter.escape_debug()));
        self.fault(self.at, format!("expected {wanted}, but found {found}"))
    }

    fn peek(&mut self) -> Option<char> {
        self.take_while(char::is_whitespace);
        self.letters.get(self.at).copied()
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> String {
        let taken: Vec<char> =
            self.letters[self.at..].iter().copied().take_while(|&letter| belongs(letter)).collect();
        self.at += taken.len();
        taken.into_iter().collect()
    }

    fn checked(&self, at: usize, result: Expression) -> Result<Expression> {
        match (result.scale as f32).is_finite() {
            true => Ok(result),
            false => {
                Err(self.fault(at, "this gives a number that is undefined, or too large for f32"))
            }
        }
    }

    /// As far as the operators bind at least this tightly.
    fn expression(&mut self, loosest: u8, depth: usize) -> Result<Expression> {
        if depth > DEEPEST {
            return Err(self.fault(
                self.at,
                format!("the formula is nested too deeply: the limit is {DEEPEST}"),
            ));
        }
        let mut left = self.operand(depth)?;
        loop {
            let (operator, at) = (self.peek(), self.at);
            let is_doubled = self.letters[at..].starts_with(&['*', '*']);
            let binds = match operator {
                Some('+' | '-') => SUM,
                Some('*' | '/') if !is_doubled => PRODUCT,
                Some('*' | '^') => POWER,
                _ => return Ok(left),
            };
            if binds < loosest {
                return Ok(left);
            }
            self.at += 1 + usize::from(is_doubled);
            let right = self.expression(POWER.min(binds + 1), depth + 1)?;
            let result = match operator {
                _ if binds == POWER => self.graph.power(left, right),
                Some('+') => self.graph.sum(left, right),
                Some('-') => self.graph.sum(left, right.times(-1.0)),
                Some('*') => self.graph.product(left, right),
                _ => {
                    let inverse = self.graph.power(right, Expression::number(-1.0));
                    self.graph.product(left, inverse)
                }
            };
            left = self.checked(at, result)?;
        }
    }

    fn operand(&mut self, depth: usize) -> Result<Expression> {
        let (first, at) = (self.peek(), self.at);
        let result = match first {
            Some(sign @ ('+' | '-')) => {
                self.at += 1;
                self.expression(POWER, depth + 1)?.times(if sign == '-' { -1.0 } else { 1.0 })
            }
            Some('(') => self.bracket(depth)?,
            Some('0'..='9' | '.') => self.number()?,
            Some('a'..='z' | 'A'..='Z' | '_') => self.name(depth)?,
            _ => return Err(self.unexpected("a number, a name or `(`")),
        };
        self.checked(at, result)
    }

    fn bracket(&mut self, depth: usize) -> Result<Expression> {
        let opened = self.at;
        self.at += 1;
        let inner = self.expression(SUM, depth + 1)?;
        if self.peek() != Some(')') {
            return Err(self.unexpected(&format!(
                "an operator, or a `)` for the `(` at character {}",
                opened + 1
            )));
        }
        self.at += 1;
        Ok(inner)
    }

    fn number(&mut self) -> Result<Expression> {
        let start = self.at;
        self.take_while(|letter| letter.is_ascii_digit() || letter == '.');
        if let ['e' | 'E', '+' | '-', '0'..='9', ..] | ['e' | 'E', '0'..='9', ..] =
            self.letters[self.at..]
        {
            self.at += 2;
            self.take_while(|letter| letter.is_ascii_digit());
        }
        let text = String::from_iter(&self.letters[start..self.at]);
        text.parse()
            .map(Expression::number)
            .map_err(|_| self.fault(start, format!("`{text}` is no number")))
    }

    fn name(&mut self, depth: usize) -> Result<Expression> {
        let at = self.at;
        let name = self.take_while(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        let symbol = match (&*name, self.peek() == Some('('), FUNCTIONS.contains(&&*name)) {
            (_, true, true) => {
                let argument = self.bracket(depth)?;
                return Ok(call(self.graph, &name, argument));
            }
            (_, true, false) => {
                return Err(self.fault(
                    at,
                    format!("`{name}` is no function; there are {}", FUNCTIONS.join(", ")),
                ));
            }
            (_, false, true) => {
                return Err(self.fault(at, format!("`{name}` is a function, and needs brackets")));
            }
            ("pi", ..) => return Ok(Expression::number(std::f64::consts::PI)),
            ("x", ..) => Symbol::Position(0),
            ("y", ..) if self.ends == 2 => Symbol::Position(1),
            ("y", ..) => {
                return Err(self
                    .fault(at, "`y` is a coupling's second end, and this term is on oscillators"));
            }
            _ => {
                let known =
                    self.knobs.iter().position(|knob| *knob == name).unwrap_or(self.knobs.len());
                if known == MOST_KNOBS {
                    return Err(self.fault(at, format!("a formula has at most {MOST_KNOBS} knobs")));
                }
                self.knobs.extend((known == self.knobs.len()).then_some(name));
                Symbol::Knob(known)
            }
        };
        Ok(self.graph.symbol(symbol))
    }
}

fn call(graph: &mut Graph, name: &str, of: Expression) -> Expression {
    let (one, half) = (Expression::number(1.0), of.times(0.5));
    let function = match name {
        "cosh" | "sinh" => {
            let [rising, falling] =
                [of, of.times(-1.0)].map(|exponent| graph.call(Function::Exp, exponent));
            return graph
                .sum(rising, falling.times(if name == "cosh" { 1.0 } else { -1.0 }))
                .times(0.5);
        }
        "softplus" => {
            let exponential = graph.call(Function::Exp, of);
            let sum = graph.sum(one, exponential);
            return graph.call(Function::Log, sum);
        }
        "sigmoid" => {
            let tanh = graph.call(Function::Tanh, half);
            return graph.sum(one, tanh).times(0.5);
        }
        "exp" => Function::Exp,
        "log" => Function::Log,
        "sqrt" => Function::Sqrt,
        "sin" => Function::Sin,
        "cos" => Function::Cos,
        "tanh" => Function::Tanh,
        _ => Function::Abs,
    };
    graph.call(function, of)
}
