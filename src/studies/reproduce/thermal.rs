//! Pools that hop in the bath: how fast they must be, how long a clamp must last, and what they cost in heat.

use anyhow::Result;
use serde::Serialize;
use serde_json::json;

use super::report::{Figure, Findings};
use super::{IMAGES, Study, side_by_side, ten_digits};
use crate::ground::cells::{figure, row};
use crate::model::Protocol;
use crate::work::config::Config;
use crate::work::evaluation::{ImageJudge, ImageScores};
use crate::work::figures::{Axis, Mosaic, Series, lines, mosaic, render};

/// The last is the fast limit.
const RATES: [f64; 5] = [10.0, 30.0, 100.0, 1000.0, 0.0];
const LINK_LIMITS: [f64; 4] = [0.0, 1.5, 3.0, 15.0];
/// At each clamp.
const ATTEMPTS: [usize; 3] = [4, 16, 64];
const TRAJECTORIES: usize = 32;

#[derive(Serialize)]
struct Priced {
    name: String,
    #[serde(flatten)]
    scores: ImageScores,
    #[serde(rename = "heat_kT")]
    heat: f64,
    #[serde(rename = "hop_heat_kT")]
    hop_heat: f64,
}

struct Basis<'a> {
    study: &'a Study,
    config: Config,
    judge: ImageJudge,
}

fn rate_name(rate: f64) -> String {
    if rate == 0.0 { "fast limit".to_owned() } else { rate.to_string() }
}

pub(super) fn run(study: &Study) -> Result<Findings> {
    let config = ten_digits(study, "mnist12-thermal")?;
    let mut findings = Findings {
        title: "Thermal pools".to_owned(),
        summary: format!(
            "An extension of the paper. mnist12-thermal.toml on the digits {:?} at {1} × {1}: one energy, one bath, static wires and a \
local rule. All is simulated. Scores are of {IMAGES} unselected samples from one seed, and model-labelled.",
            config.data.digits, config.data.side
        ),
        numbers: json!({}),
        ..Findings::default()
    };
    let basis = Basis { study, judge: study.image_judge(&config)?, config };
    let protocol = study.train("thermal", &basis.config)?;
    basis.mixing(&mut findings)?;
    basis.heat(&protocol, &mut findings)?;
    basis.clamps(&protocol, &mut findings)?;
    Ok(findings)
}

impl Basis<'_> {
    fn score(&self, protocol: &Protocol, device: &Config) -> Result<ImageScores> {
        Ok(self.judge.score(&self.study.sampler(protocol).device(device).draw(IMAGES)?))
    }

    fn at_rate(&self, rate: f64) -> Result<Config> {
        self.config.with("device.hop_rate", rate)
    }

    fn mixing(&self, findings: &mut Findings) -> Result<()> {
        let scores = side_by_side(&LINK_LIMITS, |limit| {
            let protocol = self
                .study
                .train(&format!("links-{limit}"), &self.config.with("pools.link_limit", limit)?)?;
            RATES
                .iter()
                .map(|&rate| self.score(&protocol, &self.at_rate(rate)?))
                .collect::<Result<Vec<_>>>()
        })?;
        let png = render([1500, 580], |area| {
            let panels = area.split_evenly((1, 2));
            let panel = |index: usize, axis: Axis, value: fn(&ImageScores) -> f64| {
                let line = |(limit, own): (&f64, &Vec<ImageScores>)| {
                    Series::new(
                        format!("links within ±{limit}"),
                        (0..).map(f64::from).zip(own.iter().map(value)),
                    )
                };
                let rates = Axis::named("attempts in a unit of time", RATES.map(rate_name).into());
                lines(
                    &panels[index],
                    "",
                    [rates, axis],
                    &Vec::from_iter(LINK_LIMITS.iter().zip(&scores).map(line)),
                )
            };
            panel(0, Axis::linear("share recognised"), |own| own.recognised)?;
            panel(1, Axis::log("Fréchet distance"), |own| own.frechet)
        })?;
        let caption = "Quality against the hop rate and the strength of the links, as recognised / Fréchet distance.";
        let of_limit = |(limit, own): (&f64, &Vec<ImageScores>)| {
            row![limit]
                .into_iter()
                .chain(own.iter().map(|own| format!("{:.2} / {:.1}", own.recognised, own.frechet)))
                .collect()
        };
        let header = row!["links within"].into_iter().chain(RATES.map(rate_name)).collect();
        findings.tables.push((
            caption.to_owned(),
            [header].into_iter().chain(LINK_LIMITS.iter().zip(&scores).map(of_limit)).collect(),
        ));
        findings.figures.push(Figure::new("mixing", caption, png));
        findings.numbers["mixing"] =
            json!({ "hop_rates": RATES, "link_limits": LINK_LIMITS, "scores": scores });
        Ok(())
    }

    fn heat(&self, thermal: &Protocol, findings: &mut Findings) -> Result<()> {
        let mut models = Vec::new();
        for rate in RATES {
            models.push((
                format!("thermal pools, {}", rate_name(rate)),
                thermal.for_device(&self.at_rate(rate)?),
            ));
        }
        for (name, run, config) in [
            ("analogue pools", "analogue", "mnist12-pools"),
            ("the paper's model", "paper", "mnist12"),
        ] {
            // The user's changes may be to keys that only thermal pools take.
            let own = ten_digits(self.study, config)
                .and_then(|own| own.with("device.hop_rate", 0)?.with("pools.thermal", false))?;
            models.push((name.to_owned(), self.study.train(run, &own)?));
        }
        let (priced, sheets): (Vec<Priced>, Vec<_>) = side_by_side(&models, |(name, protocol)| {
            let (samples, energetics) = (
                self.study.sampler(protocol).draw(IMAGES)?,
                self.study.sampler(protocol).energetics(TRAJECTORIES)?,
            );
            Ok((
                Priced {
                    name: name.clone(),
                    scores: self.judge.score(&samples),
                    heat: energetics.heat,
                    hop_heat: energetics.hop_heat,
                },
                samples,
            ))
        })?
        .into_iter()
        .unzip();
        let point = |own: &Priced| (own.scores.frechet, own.heat);
        let series = Vec::from_iter(priced.iter().map(|own| Series::new(&own.name, [point(own)])));
        let png = render([1100, 680], |area| {
            lines(
                area,
                "",
                [Axis::log("Fréchet distance"), Axis::linear("heat per sample, in kT")],
                &series,
            )
        })?;
        let caption = "Heat against quality. It is all of the thermal network's heat. For the analogue pools it is the oscillators' alone, and leaves out what the circuits draw.";
        let of_model = |own: &Priced| {
            row![
                own.name,
                figure(own.scores.recognised),
                figure(own.scores.frechet),
                figure(own.heat),
                figure(own.hop_heat)
            ]
        };
        let header = row!["", "recognised", "frechet", "heat in kT", "of that, by hops"];
        findings.tables.push((
            caption.to_owned(),
            [header].into_iter().chain(priced.iter().map(of_model)).collect(),
        ));
        findings.figures.push(Figure::new("heat", caption, png));
        let png = render([1500, 540], |area| {
            let mut panels = area.split_evenly((1, 3)).into_iter().zip([
                RATES.len() - 2,
                RATES.len(),
                RATES.len() + 1,
            ]);
            panels.try_for_each(|(panel, at)| {
                mosaic(
                    &panel,
                    &priced[at].name,
                    Mosaic::first(&sheets[at].values, self.judge.frame, [8, 8]),
                )
            })
        })?;
        findings.figures.push(Figure::new("samples", "The first samples of each.", png));
        findings.numbers["heat"] = json!(priced);
        Ok(())
    }

    fn clamps(&self, exact: &Protocol, findings: &mut Findings) -> Result<()> {
        /// Large, so that the two clamps differ by more than their noise.
        const NUDGE: f64 = 1.0;
        let rate = RATES[RATES.len() - 2];
        let device = self.at_rate(rate)?;
        let mut scores = side_by_side(&ATTEMPTS, |attempts| {
            let config = device
                .with("pools.nudge", NUDGE)?
                .with("device.clamp_time", *attempts as f64 / rate)?;
            self.score(&self.study.train(&format!("clamps-{attempts}"), &config)?, &device)
        })?;
        scores.push(self.score(exact, &device)?);
        let names =
            ATTEMPTS.iter().map(usize::to_string).chain(["endless: the exact rule".to_owned()]);
        let rows = names
            .zip(&scores)
            .map(|(name, own)| row![name, figure(own.recognised), figure(own.frechet)]);
        let caption = format!(
            "Learning from pools that hop, by two clamps with pools.nudge = {NUDGE}. Each is sampled at a rate of {rate}."
        );
        findings.tables.push((
            caption,
            [row!["attempts at a clamp", "recognised", "frechet"]]
                .into_iter()
                .chain(rows)
                .collect(),
        ));
        findings.numbers["clamps"] = json!({ "attempts": ATTEMPTS, "scores": scores });
        Ok(())
    }
}
