//! A Python object at the far end of the lab link.

use std::sync::mpsc::channel;

use anyhow::{Context, Error, Result};

use super::watch::{Caller, Event};
use crate::files::lab::{Lab, Link};
use crate::ground::FailureKind;
use crate::model::Topology;

impl Caller {
    pub fn lab(&self, topology: &Topology, kt: f64) -> Result<Lab> {
        Lab::over(Box::new(self.clone()), topology, kt)
    }
}

impl Link for Caller {
    fn ask(&mut self, request: Vec<u8>) -> Result<Vec<u8>> {
        let (answer, reply) = channel();
        let _ = self.events.send(Event::Ask(request, answer));
        reply.recv().context("it raised an exception")
    }

    fn abandon(&mut self, error: Error) -> Error {
        FailureKind::Device.because(format!("{error:#}")).into()
    }
}
