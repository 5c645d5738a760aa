//! Configs, training, run directories, evaluation and figures. Nothing here knows a flag.

pub(crate) mod circuit;
pub(crate) mod config;
pub(crate) mod description;
pub(crate) mod evaluation;
pub(crate) mod figures;
pub(crate) mod likelihood;
pub(crate) mod model;
pub(crate) mod pretrained;
pub(crate) mod samples;
pub(crate) mod training;
pub(crate) mod verification;
