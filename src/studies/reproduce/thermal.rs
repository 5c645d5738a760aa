//! Pools that hop in the bath: how fast they must be, how long a clamp must last, and what they cost in heat.

use anyhow::Result;
use serde_json::{Value, json};

use super::bench::{Bench, plot_quality, record};
use super::report::{Findings, headed};
use super::{Study, side_by_side, unselected};
use crate::model::Protocol;
use crate::work::config::Override;
use crate::work::evaluation::ImageScores;
use crate::work::figures::{Axis, plot, sheets};

/// The fastest finite hop rate.
const FAST: f64 = 1000.0;
/// The last is the fast limit.
const RATES: [f64; 5] = [10.0, 30.0, 100.0, FAST, 0.0];

fn rate_name(rate: f64) -> String {
    if rate == 0.0 { "fast limit".to_owned() } else { rate.to_string() }
}

pub(super) fn run(study: &Study) -> Result<Findings> {
    let bench = Bench::new(study, study.ten_digits("mnist12-thermal", &[])?)?;
    let (digits, side) = (&bench.config.data.digits, bench.config.data.side);
    let summary = format!(
        "An extension of the paper. mnist12-thermal.toml on the digits {digits:?} at {side} × {side}: one energy, one bath, static wires and a local rule. All is simulated, from one seed. {}",
        unselected()
    );
    let mut findings = Findings::new("Thermal pools", summary);
    let protocol = study.train("thermal", &bench.config)?;
    mixing(&bench, &mut findings)?;
    heat(&bench, &protocol, &mut findings)?;
    clamps(&bench, &protocol, &mut findings)?;
    Ok(findings)
}

fn mixing(bench: &Bench, findings: &mut Findings) -> Result<()> {
    const LIMITS: [f64; 4] = [0.0, 1.5, 3.0, 15.0];
    let scores: Vec<Vec<ImageScores>> = side_by_side(&LIMITS, |limit| {
        let config = bench.config.with("pools.link_limit", limit)?;
        let protocol = bench.study.train(&format!("links-{limit}"), &config)?;
        let at = |rate| bench.scores_on(&protocol, &config.with("device.hop_rate", rate)?);
        RATES.into_iter().map(at).collect()
    })?;
    let mut table = vec![headed("links within", RATES.map(rate_name))];
    let mut records = Vec::new();
    for (limit, by_rate) in LIMITS.iter().zip(&scores) {
        let cell = |at: &ImageScores| format!("{:.2} / {:.1}", at.recognised, at.frechet);
        table.push(headed(limit, by_rate.iter().map(cell)));
        let labels = |rate| json!({ "line": format!("links within ±{limit}"), "hop rate": rate });
        records.extend(
            by_rate.iter().zip(RATES).map(|(at, rate)| record(labels(rate_name(rate)), at)),
        );
    }
    let caption = "Quality against the hop rate and the strength of the links, as recognised / Fréchet distance.";
    let chart = plot_quality(&records, Axis::linear("hop rate"), Axis::log("frechet"))?;
    findings.figure("mixing", caption, chart);
    findings.table(caption, table);
    findings.numbers["mixing"] =
        json!({ "hop_rates": RATES, "link_limits": LIMITS, "scores": scores });
    Ok(())
}

fn heat(bench: &Bench, thermal: &Protocol, findings: &mut Findings) -> Result<()> {
    const TRAJECTORIES: usize = 32;
    let mut models = Vec::new();
    for rate in RATES {
        let device = bench.config.with("device.hop_rate", rate)?;
        models.push((format!("thermal pools, {}", rate_name(rate)), thermal.for_device(&device)));
    }
    // The user's changes may be to keys that only thermal pools take.
    let at_rest = [Override::new("device.hop_rate", "0"), Override::new("pools.thermal", "false")];
    let train = |run, config| bench.study.train(run, &bench.study.ten_digits(config, &at_rest)?);
    models.push(("analogue pools".to_owned(), train("analogue", "mnist12-pools")?));
    models.push(("the paper's model".to_owned(), train("paper", "mnist12")?));
    let priced = side_by_side(&models, |(name, protocol)| {
        let run = bench.score(name, protocol)?;
        let energy = bench.study.sampler(protocol).energetics(TRAJECTORIES)?;
        let heats = json!({ "name": name, "heat_kT": energy.heat, "hop_heat_kT": energy.hop_heat });
        Ok((record(heats, &run.scores), run))
    })?;
    let (records, runs): (Vec<Value>, Vec<_>) = priced.into_iter().unzip();
    let points =
        Vec::from_iter(records.iter().map(|run| record(json!({ "line": run["name"] }), run)));
    let caption = "Heat against quality. It is all of the thermal network's heat. For the analogue pools it is the oscillators' alone, and leaves out what the circuits draw.";
    let chart = plot(&points, &[[Axis::log("frechet"), Axis::linear("heat_kT")]])?;
    findings.figure("heat", caption, chart);
    findings.tabulate(caption, &records, "name recognised frechet heat_kT hop_heat_kT");
    findings.numbers["heat"] = json!(records);
    let shown = [RATES.len() - 2, RATES.len(), RATES.len() + 1];
    let shown = shown.map(|model| (&runs[model].name, &runs[model].samples.values));
    let samples = sheets(&shown, bench.judge.frame, 3, [6, 6])?;
    findings.figure("samples", "The first samples of each.", samples);
    Ok(())
}

fn clamps(bench: &Bench, exact: &Protocol, findings: &mut Findings) -> Result<()> {
    /// At each clamp.
    const ATTEMPTS: [u32; 3] = [4, 16, 64];
    /// Large, so that the two clamps differ by more than their noise.
    const NUDGE: f64 = 1.0;
    let device = bench.config.with("device.hop_rate", FAST)?;
    let mut scores = side_by_side(&ATTEMPTS, |&attempts| {
        let time = f64::from(attempts) / FAST;
        let config = device.with("pools.nudge", NUDGE)?.with("device.clamp_time", time)?;
        bench.scores_on(&bench.study.train(&format!("clamps-{attempts}"), &config)?, &device)
    })?;
    scores.push(bench.scores_on(exact, &device)?);
    let names =
        ATTEMPTS.map(|count| json!(count)).into_iter().chain([json!("endless: the exact rule")]);
    let records = names.zip(&scores).map(|(name, run)| record(json!({ "attempts": name }), run));
    let caption = format!(
        "Learning from pools that hop, by the attempts at each of two clamps with pools.nudge = {NUDGE}. Each is sampled at a rate of {FAST}."
    );
    findings.tabulate(&caption, &Vec::from_iter(records), "attempts recognised frechet");
    findings.numbers["clamps"] = json!({ "attempts": ATTEMPTS, "scores": scores });
    Ok(())
}
