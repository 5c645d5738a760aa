//! The drive: the coefficients of the physical energy E = 2Ê − Σx²/2 over laboratory time.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::atomic;
use crate::kernels::transfer::download;
use crate::network::{Energy, Kind, Protocol};
use crate::table_row::row;

/// Writes the drive and, beside it, a summary of each knob. Returns the summary's path.
pub(crate) fn write(
    path: &Path,
    protocol: &Protocol,
    rate: f64,
    mode: Option<usize>,
) -> Result<PathBuf> {
    const MAX_VALUES: f64 = 1e9;
    let (modes, times, names) = (protocol.topology().modes(), protocol.times(), names(protocol));
    let mode =
        mode.or((modes == 1).then_some(0)).filter(|&mode| mode < modes).with_context(|| {
            format!("choose one of the model's modes with --mode, from 0 to {}", modes - 1)
        })?;
    let duration = protocol.tau() - times[0];
    let intervals = (duration * rate - 1e-6).ceil().max(1.0);
    let values = (intervals + 1.0) * names.len() as f64;
    ensure!(
        values <= MAX_VALUES,
        "the drive would hold {values} values, and the limit is {MAX_VALUES}; lower --rate"
    );
    let knobs: Vec<Vec<f32>> =
        protocol.slices().iter().map(|slice| physical(slice, mode)).collect();

    atomic::write_with(path, |file| {
        writeln!(file, "time,{}", names.join(","))?;
        for tick in 0..=intervals as usize {
            let elapsed = (tick as f64 / rate).min(duration);
            let (early, weight) = protocol.locate(protocol.tau() - elapsed);
            write!(file, "{elapsed}")?;
            for (from, to) in knobs[early].iter().zip(&knobs[early + 1]) {
                write!(file, ",{}", from * (1.0 - weight) + to * weight)?;
            }
            writeln!(file)?;
        }
        Ok(())
    })?;

    let of_knob = |(knob, name): (usize, &String)| {
        let values = || knobs.iter().map(|slice| slice[knob]);
        let slews = knobs
            .windows(2)
            .zip(times.windows(2))
            .map(|(ends, span)| (ends[1][knob] - ends[0][knob]).abs() / (span[1] - span[0]) as f32);
        row![
            name,
            values().fold(f32::MAX, f32::min),
            values().fold(f32::MIN, f32::max),
            slews.fold(0.0, f32::max)
        ]
    };
    let summary = path.with_extension("knobs.csv");
    atomic::write_csv(
        &summary,
        [row!["knob", "min", "max", "fastest_slew"]]
            .into_iter()
            .chain(names.iter().enumerate().map(of_knob)),
    )?;
    Ok(summary)
}

fn names(protocol: &Protocol) -> Vec<String> {
    let (sites, edges) = (protocol.topology().oscillators(), protocol.topology().edges());
    let local = Kind::LOCAL
        .into_iter()
        .flat_map(|kind| (0..sites).map(move |n| format!("{}_{n}", kind.name())));
    let pairs = Kind::PAIR
        .into_iter()
        .flat_map(|kind| edges.iter().map(move |[n, m]| format!("{}_{n}_{m}", kind.name())));
    local.chain(pairs).collect()
}

/// E's coefficients in the order of [`names`].
fn physical(slice: &Energy, mode: usize) -> Vec<f32> {
    let (coefficients, mut knobs) = (slice.coefficients(), Vec::new());
    for (&kind, values) in coefficients.iter().filter(|(kind, _)| !kind.is_mode()) {
        let offsets =
            kind.offset().and_then(|offset| coefficients.get(&offset)).cloned().map(download);
        let offset = |site: usize| {
            offsets.as_ref().map_or(0.0, |all| all[site * slice.topology().modes() + mode])
        };
        let bare = f32::from(kind == Kind::Alpha);
        knobs.extend(
            download(values.clone())
                .iter()
                .enumerate()
                .map(|(site, value)| 2.0 * (value + offset(site)) - bare),
        );
    }
    knobs
}
