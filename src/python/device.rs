//! A Python object at the far end of the lab link. Positions, forces and knobs travel as bytes.

use std::sync::mpsc::channel;

use anyhow::{Context, Error, Result};

use super::watch::{Caller, Event};
use crate::files::lab::{Lab, Link, Reply, Request, parse_reply};
use crate::ground::FailureKind;
use crate::model::Topology;

impl Caller {
    pub fn lab(&self, topology: &Topology, kt: f64) -> Result<Lab> {
        Lab::over(Box::new(self.clone()), topology, kt)
    }
}

impl Link for Caller {
    fn ask(&mut self, mut request: Request) -> Result<Reply> {
        let (mut width, is_clamp) = (1, matches!(request, Request::Clamp { .. }));
        let arrays = match &mut request {
            Request::Set { knobs } => std::mem::take(knobs).into_iter().collect(),
            Request::Clamp { x, .. }
            | Request::Release { x, .. }
            | Request::Correlate { x, .. }
            | Request::Run { x, .. } => {
                width = x.width;
                vec![("x".to_owned(), std::mem::take(&mut x.values))]
            }
            Request::Hello { .. } | Request::Load { .. } => Vec::new(),
        };
        let (answer, reply) = channel();
        let _ = self.events.send(Event::Ask(serde_json::to_vec(&request)?, arrays, answer));
        let (line, values) = reply.recv().context("it raised an exception")?;
        let (mut reply, rows) = (parse_reply(&line)?, values.chunks(width).map(<[f64]>::to_vec));
        match is_clamp {
            true => reply.force = Some(rows.collect()),
            // In a run, a row beyond f32 is lost.
            false => {
                let may_lose = matches!(request, Request::Run { .. });
                reply.x = Some(
                    rows.map(|row| {
                        Some(row)
                            .filter(|row| !may_lose || row.iter().all(|&x| (x as f32).is_finite()))
                    })
                    .collect(),
                )
            }
        }
        Ok(reply)
    }

    fn abandon(&mut self, error: Error) -> Error {
        FailureKind::Device.because(format!("{error:#}")).into()
    }
}
