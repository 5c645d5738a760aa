//! What is read and written: formats, data sets, and the link to a lab's program. Nothing here trains.

pub(crate) mod data;
pub(crate) mod formats;
pub(crate) mod lab;
