//! The functions of one argument, in f64 and in tensors.

use std::f64::consts::LN_2;

use burn::tensor::Tensor;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Function {
    Exp,
    Log,
    Sqrt,
    Reciprocal,
    Sin,
    Cos,
    Tanh,
    LogCosh,
    Abs,
    Sign,
}

impl Function {
    pub fn of(self, x: f64) -> f64 {
        match self {
            Self::Exp => x.exp(),
            Self::Log => x.ln(),
            Self::Sqrt => x.sqrt(),
            Self::Reciprocal => x.recip(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tanh => x.tanh(),
            Self::LogCosh => x.abs() + (-2.0 * x.abs()).exp().ln_1p() - LN_2,
            Self::Abs => x.abs(),
            Self::Sign => f64::from(x > 0.0) - f64::from(x < 0.0),
        }
    }

    pub(super) fn of_tensor(self, x: Tensor<2>) -> Tensor<2> {
        match self {
            Self::Exp => x.exp(),
            Self::Log => x.log(),
            Self::Sqrt => x.sqrt(),
            Self::Reciprocal => x.recip(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            // Some GPUs take it as a quotient of exponentials, which overflow.
            Self::Tanh => x.clamp(-20.0, 20.0).tanh(),
            Self::LogCosh => (x.clone().abs() * -2.0).exp().log1p() + x.abs() - LN_2,
            Self::Abs => x.abs(),
            Self::Sign => x.sign(),
        }
    }
}
