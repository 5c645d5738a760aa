//! What is read and written: formats, data sets, the link to a lab's program, and circuits. Nothing here trains.

pub(crate) mod circuit;
pub(crate) mod data;
pub(crate) mod formats;
pub(crate) mod lab;
