//! A user's program as the substrate, over JSON Lines. docs/devices.md defines the messages.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use super::lab_process::{LabCommand, LabProcess};
use super::{Release, Substrate};
use crate::config::Measure;
use crate::formats::transposed;
use crate::kernels::transfer::{download, upload};
use crate::network::{Energy, Kind, Positions, Protocol, Topology};
use crate::sampling::{Leg, Wave};

const VERSION: u32 = 1;

/// One row per state of the network.
type Rows = Vec<Vec<f32>>;
type Knobs = BTreeMap<Kind, Vec<f32>>;

#[derive(Serialize)]
#[serde(tag = "op", rename_all = "snake_case")]
enum Request<'a> {
    Hello {
        protocol: &'static str,
        version: u32,
        oscillators: usize,
        edges: &'a [[u32; 2]],
        modes: usize,
        #[serde(rename = "kT")]
        kt: f64,
    },
    Set {
        knobs: Knobs,
    },
    Clamp {
        x: Rows,
        modes: &'a [u32],
        measure: Measure,
        seed: u64,
    },
    Release {
        x: Rows,
        modes: &'a [u32],
        duration: f64,
        paired: bool,
        seed: u64,
    },
    Load {
        times: &'a [f64],
        knobs: Vec<Knobs>,
    },
    Run {
        x: Rows,
        modes: &'a [u32],
        from: f64,
        to: f64,
        duration: f64,
        measure: Measure,
        steps: usize,
        seed: u64,
    },
}

#[derive(Deserialize)]
struct Reply {
    version: Option<u32>,
    error: Option<String>,
    force: Option<Vec<Vec<f64>>>,
    /// After a run, a null row is a trajectory that was lost.
    x: Option<Vec<Option<Vec<f64>>>>,
}

pub(crate) struct Lab {
    process: LabProcess,
    oscillators: usize,
}

impl Lab {
    pub fn connect(
        command: &LabCommand,
        timeout: Duration,
        topology: &Topology,
        kt: f64,
    ) -> Result<Self> {
        let (oscillators, edges, modes) =
            (topology.oscillators(), topology.edges(), topology.modes());
        let mut lab = Self { process: LabProcess::start(command, timeout)?, oscillators };
        let hello = Request::Hello {
            protocol: "oscillon-device",
            version: VERSION,
            oscillators,
            edges,
            modes,
            kt,
        };
        lab.exchange("hello", &hello, |reply| match reply.version {
            Some(VERSION) => Ok(()),
            Some(other) => {
                bail!("it speaks version {other} of the protocol, and oscillon speaks {VERSION}")
            }
            None => bail!("the answer has no `version`"),
        })?;
        Ok(lab)
    }

    fn exchange<T>(
        &mut self,
        name: &str,
        request: &Request,
        read: impl FnOnce(Reply) -> Result<T>,
    ) -> Result<T> {
        let line = self.process.ask(serde_json::to_vec(request)?);
        let answer = line.and_then(|line| read(parse_reply(&line)?));
        answer.map_err(|error| {
            self.process.abandon(error.context(format!("the device program failed at `{name}`")))
        })
    }

    fn rows(&self, by_oscillator: &[f32]) -> Rows {
        transposed(by_oscillator, self.oscillators)
            .chunks(self.oscillators)
            .map(<[f32]>::to_vec)
            .collect()
    }
}

fn parse_reply(line: &[u8]) -> Result<Reply> {
    let reply: Reply = serde_json::from_slice(line).map_err(|error| {
        let text = String::from_utf8_lossy(line);
        let start: String = text.trim().chars().take(80).collect();
        match ["NaN", "Infinity"].into_iter().find(|word| text.contains(word)) {
            Some(word) => anyhow::anyhow!("the answer holds {word}"),
            None => anyhow::anyhow!(
                "the answer is not the JSON expected ({error}); it starts {start:?}"
            ),
        }
    })?;
    reply.error.as_ref().map_or(Ok(()), |error| Err(anyhow::anyhow!("it reports: {error}")))?;
    Ok(reply)
}

/// Checks an answer's rows and joins them. With `may_lose`, a missing row becomes NaN.
fn joined(
    rows: Option<Vec<Option<Vec<f64>>>>,
    key: &str,
    [count, width]: [usize; 2],
    may_lose: bool,
) -> Result<Vec<f64>> {
    let rows = rows.with_context(|| format!("the answer has no `{key}`"))?;
    ensure!(
        rows.len() == count,
        "`{key}` has the wrong shape: {} rows instead of {count}",
        rows.len()
    );
    let mut values = Vec::with_capacity(count * width);
    for row in rows {
        match row {
            None if may_lose => values.extend(std::iter::repeat_n(f64::NAN, width)),
            None => bail!("`{key}` has a null row"),
            Some(row) => {
                ensure!(
                    row.len() == width,
                    "`{key}` has the wrong shape: a row of {} values instead of {width}",
                    row.len()
                );
                ensure!(
                    row.iter().all(|&value| (value as f32).is_finite()),
                    "`{key}` holds a value too large for f32"
                );
                values.extend(row);
            }
        }
    }
    Ok(values)
}

fn knobs_of(energy: &Energy) -> Knobs {
    energy
        .coefficients()
        .into_iter()
        .map(|(kind, values)| (kind, download(values).to_vec()))
        .collect()
}

/// Doubles hold integers up to 2⁵³, and many JSON readers have nothing else.
fn portable(seed: u64) -> u64 {
    seed >> 11
}

fn like(at: &Positions, rows: impl Iterator<Item = f64>) -> Tensor<2> {
    let rows: Vec<f32> = rows.map(|value| value as f32).collect();
    upload(transposed(&rows, at.len()), at.x.dims(), &at.x.device())
}

impl Substrate for Lab {
    fn set(&mut self, knobs: &Energy) -> Result<()> {
        self.exchange("set", &Request::Set { knobs: knobs_of(knobs) }, |_| Ok(()))
    }

    fn clamp(&mut self, at: &Positions, measure: Measure, seed: u64) -> Result<Tensor<2>> {
        let (x, shape) = (self.rows(&download(at.x.clone())), [at.len(), self.oscillators]);
        let request = Request::Clamp { x, modes: &at.modes, measure, seed: portable(seed) };
        let force = self.exchange("clamp", &request, |reply| {
            joined(
                reply.force.map(|rows| rows.into_iter().map(Some).collect()),
                "force",
                shape,
                false,
            )
        })?;
        Ok(like(at, force.into_iter()))
    }

    fn release(&mut self, from: &Positions, release: Release) -> Result<Tensor<2>> {
        let (x, shape) = (self.rows(&download(from.x.clone())), [from.len(), self.oscillators]);
        let (before, Release { duration, paired, seed }) = (x.concat(), release);
        let request =
            Request::Release { x, modes: &from.modes, duration, paired, seed: portable(seed) };
        let after =
            self.exchange("release", &request, |reply| joined(reply.x, "x", shape, false))?;
        Ok(like(
            from,
            after.into_iter().zip(before).map(|(after, before)| after - f64::from(before)),
        ))
    }

    fn load(&mut self, protocol: &Protocol) -> Result<()> {
        let knobs = protocol.slices().iter().map(knobs_of).collect();
        self.exchange("load", &Request::Load { times: protocol.times(), knobs }, |_| Ok(()))
    }

    fn run(&mut self, leg: &Leg, wave: &mut Wave) -> Result<()> {
        ensure!(
            wave.held.is_none(),
            "the lab link cannot hold oscillators during a run, so it cannot inpaint"
        );
        let (x, shape) = (self.rows(&wave.x), [wave.modes.len(), self.oscillators]);
        let Leg { from, to, duration, measure, steps, .. } = *leg;
        let request = Request::Run {
            x,
            modes: &wave.modes,
            from,
            to,
            duration,
            measure,
            steps,
            seed: portable(wave.seed()),
        };
        let rows = self.exchange("run", &request, |reply| joined(reply.x, "x", shape, true))?;
        wave.x =
            transposed(&rows.into_iter().map(|value| value as f32).collect::<Vec<_>>(), shape[0]);
        Ok(())
    }
}
