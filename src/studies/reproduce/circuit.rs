//! The mixture from circuits that ngspice simulates.

use anyhow::Result;
use serde_json::json;

use super::Study;
use super::report::{Figure, Findings};
use crate::files::circuit::{Circuit, Netlist};
use crate::files::data::{Mixture, Source};
use crate::ground::cells::{figure, row};
use crate::ground::progress::notice;
use crate::ground::require;
use crate::ground::statistics::{ks_between, marginal};
use crate::model::Protocol;
use crate::physics::sampling::Samples;
use crate::work::config::Config;
use crate::work::evaluation::Judge;
use crate::work::figures::{Axis, Cloud, Series, lines, render};
use crate::work::training::Training;

const SAMPLES: usize = 2000;
/// Learning in place takes this share of the config's steps.
const ADAPTING: usize = 5;

pub(super) fn check(config: &Config) -> Result<()> {
    require!(
        Config,
        config.data.source == Source::Mixture && config.data.means[0].len() == 2,
        "this experiment draws a mixture in two dimensions"
    );
    config.check_for_ngspice()?;
    Circuit::new(config, Netlist::Ideal).connect(config.kt()).map(drop)
}

pub(super) fn run(study: &Study) -> Result<Findings> {
    let config = study.config("mixture")?;
    let (judge, simulated, kt) =
        (Judge::new(&config)?, study.train("simulated", &config)?, config.kt());
    let [ideal, parts] =
        [Netlist::Ideal, Netlist::Parts].map(|netlist| Circuit::new(&config, netlist));
    notice("run in-place");
    let board = parts.clone();
    let adapting =
        Training::new(config.with("train.steps", config.train.steps.div_ceil(ADAPTING))?)
            .start(&simulated);
    let adapting =
        adapting.substrate(move |_| Ok(Box::new(board.connect(kt)?.show_progress(true))));
    let adapted = adapting
        .backend(study.backend)
        .resume(true)
        .show_progress(true)
        .run(study.out.join("runs").join("in-place"))?;

    let draw = |protocol: &Protocol, circuit: &Circuit| {
        study
            .sampler(protocol)
            .seed(1)
            .substrate(&mut circuit.connect(kt)?.show_progress(true))
            .draw(SAMPLES)
    };
    let drawn: [(&str, Samples); 4] = [
        ("the simulator", study.sampler(&simulated).draw(SAMPLES)?),
        ("ngspice, ideal", draw(&simulated, &ideal)?),
        ("ngspice, parts, copied", draw(&simulated, &parts)?),
        ("ngspice, parts, learned in place", draw(&adapted, &parts)?),
    ];
    let mut table = vec![row!["samples from", "KS to the data", "KS to the simulator's"]];
    let mut distances = serde_json::Map::new();
    for (name, samples) in &drawn {
        let between = |axis: usize| {
            ks_between(&marginal(&samples.values, axis), &marginal(&drawn[0].1.values, axis))
        };
        let (to_data, to_simulator) = (judge.headline(samples)?[0].1, between(0).max(between(1)));
        table.push(row![name, figure(to_data), figure(to_simulator)]);
        distances.insert((*name).to_owned(), json!({ "data": to_data, "simulator": to_simulator }));
    }
    let (truth, layout) = (Mixture::new(&config.data), &simulated.setting().layout);
    let clouds = render([2000, 520], |area| {
        let mut panels = area.split_evenly((1, 4)).into_iter().zip(&drawn);
        panels.try_for_each(|(panel, (title, samples))| {
            Cloud {
                title,
                samples: &samples.values,
                layout,
                truth: Some(&truth),
                extent: Some(1.6),
            }
            .draw(&panel)
        })
    })?;
    let bill = parts.bill(&simulated, &study.sampler(&simulated).energetics(1000)?)?;
    Ok(Findings {
        title: "From a model to a circuit".to_owned(),
        summary: format!(
            "An extension of the paper. ngspice simulates every circuit here, and nothing has been soldered. The bath is an \
injected random current. The parts have tolerances of {} % and offsets of {} mV, which the local rule cannot see.",
            100.0 * config.circuit.tolerance,
            1e3 * config.circuit.offset
        ),
        figures: vec![
            Figure::new(
                "traces",
                "The first node's voltage in six runs of the ideal circuit.",
                traces(study, &simulated, &ideal)?,
            ),
            Figure::new(
                "samples",
                format!("{SAMPLES} samples each. The lines are the data's marginals."),
                clouds,
            ),
        ],
        tables: vec![
            ("The larger of the two marginals' distances.".to_owned(), table),
            ("The energy of one sample.".to_owned(), bill.table()),
        ],
        numbers: json!({ "ks": distances, "bill": bill }),
        ..Findings::default()
    })
}

fn traces(study: &Study, protocol: &Protocol, circuit: &Circuit) -> Result<Vec<u8>> {
    const RUNS: usize = 6;
    const FRAMES: usize = 150;
    let film = study
        .sampler(protocol)
        .substrate(&mut circuit.connect(protocol.kt())?)
        .film(RUNS, FRAMES)?;
    let microseconds = 1e6 * circuit.settings.seconds() * protocol.setting().stretch;
    let trace = |run: usize| {
        let point = |(time, samples): &(f64, Samples)| {
            (
                (protocol.tau() - time) * microseconds,
                f64::from(samples.values[(0, run)]) * circuit.settings.volts,
            )
        };
        Series::new("", film.iter().map(point))
    };
    render([1100, 560], |area| {
        lines(
            area,
            "",
            [Axis::linear("time, µs"), Axis::linear("volts")],
            &Vec::from_iter((0..RUNS).map(trace)),
        )
    })
}
