//! The two-Gaussian experiments.

use anyhow::Result;
use burn::tensor::Device;
use serde_json::json;

use super::Study;
use super::report::{Claim, Figure, Findings};
use crate::files::data::{Component, Mixture, Source};
use crate::ground::cells::{figure, row};
use crate::ground::random::Key;
use crate::ground::require;
use crate::ground::statistics::mean;
use crate::ground::transfer::{download_f64, upload};
use crate::model::{Kind, NoiseLevel, Positions, Protocol, SampleLayout};
use crate::physics::sampling::{Samples, Start};
use crate::work::config::Config;
use crate::work::evaluation::{MixtureReport, MixtureScores};
use crate::work::figures::{Area, Axis, Cloud, Field, Series, lines, render};

const SHOWN: usize = 2000;
const SCORED: usize = 20_000;
const EXTENT: f64 = 1.4;

/// The figures show the energy of two oscillators that are the data.
pub(super) fn check(study: &Study, config: &Config) -> Result<()> {
    require!(Config, study.data.is_none(), "this experiment draws a mixture, and reads no data");
    require!(
        Config,
        config.data.source == Source::Mixture && config.data.means[0].len() == 2,
        "this experiment draws a mixture in two dimensions"
    );
    require!(
        Config,
        config.network.latent == 0 && config.network.modes == 1,
        "this experiment draws one energy over the data's own plane, so it needs network.latent = 0 and network.modes = 1"
    );
    Ok(())
}

pub(super) fn force_matching(study: &Study) -> Result<Findings> {
    let config = study.config("mixture")?;
    findings(study, "force matching", &config, &study.train("mixture", &config)?)
}

pub(super) fn cd1(study: &Study) -> Result<Findings> {
    let config = study.config("mixture-cd1")?;
    let protocol = study.train("cd1", &config)?;
    let mut findings = findings(
        study,
        if config.train.paired { "CD1 with paired noise" } else { "CD1" },
        &config,
        &protocol,
    )?;

    // The claims about CD1 concern hardware, which cannot pair its noise.
    let protocol = study.train("cd1-unpaired", &config.with("train.paired", false)?)?;
    let matched = study.train("force-matching", &config.with("train.rule", "force-matching")?)?;
    let exact = study.train("exact", &config.with("train.rule", "exact")?)?;
    let truth = Mixture::new(&config.data);
    let [ours, theirs] = [&protocol, &matched].map(|learned| force_errors(learned, &exact, &truth));
    let difference = force_errors(&protocol, &matched, &truth)[0];
    findings.claims.push(Claim { paper: "CD1 gives a slightly different energy than force matching",
        measured: format!("At the same kT, and with unpaired noise, their forces at t = 0 differ by {:.1} %", 100.0 * difference),
        criterion: "From 1 % to 25 %. Both descend one convex loss, so they can differ only by noise or by δ",
        agrees: (0.01..=0.25).contains(&difference),
    });
    findings.claims.push(Claim {
        paper: "Training by CD1 is less stable",
        measured: format!(
            "Over the slices, the force is {:.1} % from the exact optimum's by unpaired CD1 and {:.1} % by force matching",
            100.0 * mean(&ours),
            100.0 * mean(&theirs)
        ),
        criterion: "CD1 is further off, after as many updates",
        agrees: mean(&ours) > mean(&theirs),
    });
    findings.numbers["force_error"] = json!({ "cd1": ours, "force_matching": theirs });
    Ok(findings)
}

fn at(points: &[[f64; 2]]) -> Positions {
    let values = points.as_flattened().iter().map(|&x| x as f32).collect();
    Positions::new(upload(values, [points.len(), 2], &Device::flex()).transpose())
}

/// Per slice, the relative root-mean-square difference of two protocols' forces.
fn force_errors(learned: &Protocol, reference: &Protocol, truth: &Mixture) -> Vec<f64> {
    let slices = learned.slices().iter().zip(reference.slices()).zip(learned.times());
    let errors = slices.map(|((ours, theirs), &time)| {
        let points = truth
            .at(NoiseLevel::at(time, learned.kt()))
            .draw_many(Key::new(0), SHOWN)
            .cast::<f64>();
        let at = at(points.as_slice().as_chunks().0);
        let gap = (ours.force(&at) - theirs.force(&at)).square().sum();
        download_f64(gap / theirs.force(&at).square().sum())[0].sqrt()
    });
    errors.collect()
}

fn findings(study: &Study, rule: &str, config: &Config, protocol: &Protocol) -> Result<Findings> {
    let truth = Mixture::new(&config.data);

    let report = MixtureReport::new(&truth, protocol, &study.sampler(protocol).draw(SCORED)?);
    let relaxed =
        MixtureScores::new(&truth, &study.sampler(protocol).start(Start::Relaxed).draw(SCORED)?);
    let (driven, chain) = (
        study.sampler(protocol).draw(SHOWN)?,
        study.sampler(protocol).equilibrium(true).draw(SHOWN)?,
    );
    let (scores, equilibrium) = (&report.scores, MixtureScores::new(&truth, &chain));
    let weight_error =
        |scores: &MixtureScores| (scores.mode_weights[0] - scores.true_weights[0]).abs();
    let near = |component: &Component| {
        let reads = chain
            .values
            .column_iter()
            .filter(|x| component.deviations(x.map(f64::from).as_slice()) < 5.0);
        reads.count() as f64 / SHOWN as f64
    };
    let basins: Vec<f64> = truth.components.iter().map(near).collect();
    let claims = vec![
        Claim {
            paper: "The driven network samples both modes, with the right marginals",
            measured: format!(
                "{:.3} of the samples lie in the mode of weight {:.2}; the marginal KS distance is {:.3}",
                scores.mode_weights[0],
                scores.true_weights[0],
                scores.largest_ks()
            ),
            criterion: "The weight within 0.05, and KS at most 0.13",
            agrees: weight_error(scores) <= 0.05 && scores.largest_ks() <= 0.13,
        },
        Claim {
            paper: "Equilibrium sampling stays in one basin",
            measured: format!(
                "Of {SHOWN} reads of one chain, the shares near each mode are {basins:.3?}"
            ),
            criterion: "Over 0.95 of the reads within five deviations of one mode",
            agrees: basins.iter().any(|&share| share > 0.95),
        },
    ];
    let sources = [
        ("Reverse process", scores),
        ("The same from a relaxed start", &relaxed),
        ("Equilibrium chain", &equilibrium),
    ];
    let rows = sources.map(|(name, s)| {
        row![name, s.samples, figure(s.mode_weights[0]), figure(s.largest_ks()), figure(s.escaped)]
    });
    let header = row!["", "samples", "weight of the first mode", "KS distance", "escaped"];
    Ok(Findings {
        title: format!("Two Gaussians by {rule}"),
        summary: format!(
            "Two oscillators learn a mixture of Gaussians at kT = {}, in {} slices.",
            protocol.kt(),
            protocol.slices().len()
        ),
        claims,
        figures: vec![
            Figure::new(
                "panels",
                "Top: the reverse process, its energy at t = 0, and that energy's Boltzmann density. Bottom: one \
                 chain under the same energy, read every τ. Contours lie at 1, 2 and 3 standard deviations.",
                render([1980, 1240], |area| panels(area, protocol, &truth, [&driven, &chain]))?,
            ),
            Figure::new(
                "coefficients",
                "The coefficients of Ê over forward time. Sampling runs from right to left.",
                coefficients(protocol)?,
            ),
        ],
        tables: vec![(
            "Against the closed form.".to_owned(),
            [header].into_iter().chain(rows).collect(),
        )],
        numbers: json!({ "reverse": report, "relaxed_start": relaxed, "equilibrium": equilibrium }),
    })
}

fn panels(
    area: &Area,
    protocol: &Protocol,
    truth: &Mixture,
    [driven, chain]: [&Samples; 2],
) -> Result<()> {
    let energy = |points: &[[f64; 2]]| {
        let energies = download_f64(protocol.slices()[0].energy(&at(points)) / protocol.kt());
        let lowest = energies.iter().copied().fold(f64::MAX, f64::min);
        energies.into_iter().map(|energy| energy - lowest).collect::<Vec<f64>>()
    };
    let boltzmann = |points: &[[f64; 2]]| {
        let weights: Vec<f64> = energy(points).into_iter().map(|energy| (-energy).exp()).collect();
        let total = mean(&weights) * (2.0 * EXTENT).powi(2);
        weights.into_iter().map(|weight| weight / total).collect()
    };
    let visited = Mixture::around(
        &chain.values.select_columns(&(0..SHOWN).step_by(5).collect::<Vec<_>>()),
        0.04,
    );
    let chain_density =
        |points: &[[f64; 2]]| points.iter().map(|point| visited.density(point)).collect();
    let deviations =
        |point: [f64; 2]| truth.components.iter().map(|c| c.deviations(&point)).fold(3.5, f64::min);
    let reach = |point: [f64; 2]| f64::from(visited.density(&point) > 0.05);

    let panels = area.split_evenly((2, 3));
    for (panel, title, samples) in [(0, "Reverse process", driven), (3, "Equilibrium chain", chain)]
    {
        Cloud {
            title,
            samples: &samples.values,
            layout: &SampleLayout::default(),
            truth: Some(truth),
            extent: Some(EXTENT),
        }
        .draw(&panels[panel])?;
    }
    let landscape = Field {
        title: "Ê at t = 0",
        quantity: "Ê / kT",
        extent: EXTENT,
        ceiling: Some(30.0),
        values: &energy,
        contours: None,
    };
    landscape.draw(&panels[1])?;
    Field {
        title: "The chain in Ê at t = 0",
        contours: Some(("where the chain went", &reach)),
        ..landscape
    }
    .draw(&panels[4])?;
    let density = Field {
        title: "Boltzmann density",
        quantity: "density",
        ceiling: None,
        values: &boltzmann,
        contours: Some(("true mixture", &deviations)),
        ..landscape
    };
    density.draw(&panels[2])?;
    Field { title: "The chain's density", values: &chain_density, ..density }.draw(&panels[5])
}

fn coefficients(protocol: &Protocol) -> Result<Vec<u8>> {
    let history = |kind: Kind, index: usize, label: String| {
        let values = protocol
            .slices()
            .iter()
            .filter_map(|slice| Some(download_f64(slice.coefficients().remove(&kind)?)[index]));
        Series::new(label, protocol.times().iter().copied().zip(values))
    };
    render([1980, 1000], |area| {
        let local = Kind::LOCAL
            .map(|kind| (kind.name(), [0, 1].map(|n| history(kind, n, format!("oscillator {n}")))));
        let pairs = [
            ("springs", [Kind::Kappa, Kind::Lambda]),
            ("cubic couplings", [Kind::Chi, Kind::Omega]),
        ];
        let pairs = pairs.map(|(title, kinds)| {
            (title, kinds.map(|kind| history(kind, 0, kind.name().to_owned())))
        });
        for (panel, (title, series)) in
            area.split_evenly((2, 3)).iter().zip(local.into_iter().chain(pairs))
        {
            lines(
                panel,
                title,
                [Axis::linear("forward time t"), Axis::linear("coefficient")],
                &series,
            )?;
        }
        Ok(())
    })
}
