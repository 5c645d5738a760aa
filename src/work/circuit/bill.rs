//! The energy of one sample from a circuit, and from digital hardware.

use std::fmt;

use anyhow::Result;
use serde::Serialize;

use crate::files::circuit::{Circuit, Netlist};
use crate::ground::cells::{aligned, row};
use crate::ground::transfer::view;
use crate::model::terms::pools::{Part, connects};
use crate::model::{Place, Protocol, Role};
use crate::physics::dynamics::usual_steps;
use crate::physics::energetics::{Energetics, Excursion};

/// Joules per sample. It prints as a table, and serialises with the same entries.
#[derive(Debug, Serialize)]
pub struct Bill {
    rows: Vec<Entry>,
    /// The sum of the rows.
    #[serde(rename = "total_J")]
    pub total: f64,
    /// What the parts draw from their supplies, in the rows' estimate.
    #[serde(rename = "supplies_estimated_J")]
    pub supplies_estimated: Option<f64>,
    /// The same as ngspice finds it.
    #[serde(rename = "supplies_ngspice_J")]
    pub supplies_simulated: Option<f64>,
    /// The arithmetic of the same force evaluations on digital hardware.
    #[serde(rename = "digital_J")]
    pub digital: f64,
    digital_assumption: String,
    verdict: String,
}

#[derive(Debug, Serialize)]
struct Entry {
    name: &'static str,
    /// `None` if it could not be estimated.
    joules: Option<f64>,
    basis: &'static str,
    assumption: String,
}

fn estimated(name: &'static str, joules: impl Into<Option<f64>>, assumption: String) -> Entry {
    Entry { name, joules: joules.into(), basis: "estimated", assumption }
}

/// The multiply-adds of one force on one state.
fn multiply_adds(protocol: &Protocol) -> usize {
    let topology = protocol.topology();
    let is_used = |name: &str| {
        protocol
            .slices()
            .iter()
            .any(|slice| view(slice.value(name)).iter().any(|&value| value != 0.0))
    };
    let of_parameter = topology.parameters().iter().map(|parameter| match parameter.role {
        Role::Paper(_) if parameter.place == Place::Mode || !is_used(parameter.name()) => 0,
        Role::Paper(kind) => parameter.count(topology) * if kind.is_pair() { 2 } else { 1 },
        // A wire, a link or a coupling acts both ways.
        _ if connects(parameter) || parameter.place == Place::Coupling => {
            2 * parameter.count(topology)
        }
        _ => parameter.count(topology),
    });
    of_parameter.sum()
}

impl Circuit {
    /// The whole cost of a sample, with the heat from `energetics`. For the netlist of parts, ngspice
    /// also gives the energy from the supplies.
    pub fn bill(&self, protocol: &Protocol, energetics: &Energetics) -> Result<Bill> {
        let (settings, topology, excursion) =
            (&self.settings, protocol.topology(), Excursion::of(protocol)?);
        let (seconds, sites, across) = (
            protocol.duration() * settings.seconds(),
            topology.oscillators() as f64,
            2.0 * settings.supply,
        );

        // Each line comes back to its start, so it rises half of its way.
        let way = |values: &[f32]| {
            values
                .iter()
                .zip(values.iter().cycle().skip(1))
                .map(|(a, b)| f64::from((a - b).abs()))
                .sum::<f64>()
        };
        let ways = protocol.lines(0).ok().map(|lines| {
            Vec::from_iter(
                lines.iter().map(|line| way(&line.values)).filter(|&travel| travel > 0.0),
            )
        });
        let lines = ways.as_ref().map_or(0, Vec::len);
        let charged = ways.map(|ways| {
            0.5 * ways.iter().sum::<f64>()
                * settings.volts
                * settings.line_capacitance
                * settings.supply
        });

        let statics = topology.parameters().iter().filter(|parameter| connects(parameter));
        let size = |role: Role, value: f32| {
            if role == Role::Pool(Part::Links) { 1.0 } else { f64::from(value.abs()) }
        };
        let of_pools: f64 = statics
            .map(|parameter| {
                2.0 * view(protocol.slices()[0].value(parameter.name()))
                    .iter()
                    .map(|&value| size(parameter.role, value))
                    .sum::<f64>()
            })
            .sum();
        let of_mixes: usize =
            protocol.setting().mixes.values().map(|mix| mix.lines() * mix.0[0].len()).sum();
        let wires = excursion.map(|runs| {
            (of_pools + of_mixes as f64) * runs.mean_square * settings.volts.powi(2)
                / settings.wire_resistance
                * seconds
        });

        let (pools, hops) = (topology.pool_count(), energetics.hop_attempts > 0.0);
        let tails = pools as f64 * settings.tail_current * across * seconds;
        let of_units = match hops {
            true => {
                let tried = energetics.hop_attempts / pools as f64 * topology.hidden_units() as f64;
                let assumption = format!(
                    "{:e} of them, at attempt_energy = {:e} J for each state of the pool",
                    energetics.hop_attempts, settings.attempt_energy
                );
                estimated("pools' attempts", tried * settings.attempt_energy, assumption)
            }
            false => estimated(
                "pools' bias",
                tails,
                format!(
                    "{pools} at tail_current = {:e} A, across {across} V",
                    settings.tail_current
                ),
            ),
        };
        let (parts, counted) = match self.active_parts(protocol) {
            Ok([multipliers, amplifiers]) => {
                let current = multipliers as f64 * settings.multiplier_current
                    + amplifiers as f64 * settings.amplifier_current;
                let links = if topology.pools().iter().any(|group| group.parents().is_some()) {
                    ", and none for the links"
                } else {
                    ""
                };
                (
                    Some(current * across * seconds),
                    format!(
                        "{multipliers} at multiplier_current = {:e} A and {amplifiers} at amplifier_current = {:e} A, across {across} V{links}",
                        settings.multiplier_current, settings.amplifier_current
                    ),
                )
            }
            Err(error) => (None, format!("{error:#}")),
        };

        let heat = energetics.heat * protocol.kt() * settings.joules();
        let rows = vec![
            Entry {
                name: if hops { "oscillators' and hops' heat" } else { "oscillators' heat" },
                joules: Some(heat),
                basis: "measured in the simulator",
                assumption: format!(
                    "the injected bath has kT = {:.2e} J",
                    protocol.kt() * settings.joules()
                ),
            },
            estimated(
                "reset",
                excursion.map(|runs| {
                    settings.reset_share * sites * runs.last_mean_square * settings.joules()
                }),
                format!("reset_share = {} of each node's last CV²", settings.reset_share),
            ),
            estimated(
                "drive lines",
                charged,
                format!(
                    "{lines} of line_capacitance = {:e} F, charged from {} V; no generators",
                    settings.line_capacitance, settings.supply
                ),
            ),
            estimated(
                "static wires",
                wires,
                format!(
                    "a weight of 1 is wire_resistance = {:e} Ω, at the nodes' mean square voltage",
                    settings.wire_resistance
                ),
            ),
            of_units,
            estimated("multipliers, amplifiers", parts, counted),
            estimated(
                "noise sources",
                sites * settings.noise_power * seconds,
                format!("{sites} at noise_power = {:e} W", settings.noise_power),
            ),
            estimated(
                "read-out",
                sites * settings.conversion_energy,
                format!("{sites} at conversion_energy = {:e} J", settings.conversion_energy),
            ),
        ];
        let total: f64 = rows.iter().filter_map(|entry| entry.joules).sum();
        let (steps, each) = (usual_steps(protocol), multiply_adds(protocol));
        let digital = (steps * each) as f64 * settings.multiply_add_energy;
        let least = if rows.iter().any(|entry| entry.joules.is_none()) {
            "without the rows that are not known, "
        } else {
            ""
        };
        let verdict = match total > digital {
            true => format!(
                "The circuit loses: {least}it takes {:.1e} times the energy of the digital arithmetic.",
                total / digital
            ),
            false => format!(
                "On these assumptions, {least}the circuit takes {:.1e} of the energy of the digital arithmetic.",
                total / digital
            ),
        };
        Ok(Bill {
            rows,
            total,
            supplies_estimated: parts.map(|parts| parts + tails),
            supplies_simulated: (self.netlist == Netlist::Parts)
                .then(|| self.supplied(protocol))
                .transpose()?,
            digital,
            digital_assumption: format!(
                "{steps} forces of {each} multiply-adds, at multiply_add_energy = {:e} J; no memory, and no random numbers",
                settings.multiply_add_energy
            ),
            verdict,
        })
    }
}

impl Bill {
    /// With a header.
    pub(crate) fn table(&self) -> Vec<Vec<String>> {
        let joules = |value: Option<f64>| {
            value.map_or("not known".to_owned(), |value| format!("{value:.2e}"))
        };
        let mut rows = vec![row![
            "as a circuit",
            "J per sample",
            "basis",
            "assumption, with its key of [circuit]"
        ]];
        rows.extend(
            self.rows
                .iter()
                .map(|item| row![item.name, joules(item.joules), item.basis, item.assumption]),
        );
        rows.push(row!["total", joules(Some(self.total)), "estimated", ""]);
        if self.supplies_simulated.is_some() {
            let against = format!(
                "the bias, multipliers and amplifiers, estimated above as {}",
                joules(self.supplies_estimated)
            );
            rows.push(row![
                "from the supplies",
                joules(self.supplies_simulated),
                "measured in ngspice",
                against
            ]);
        }
        rows.push(row![
            "digital instead",
            joules(Some(self.digital)),
            "estimated",
            self.digital_assumption
        ]);
        rows
    }
}

impl fmt::Display for Bill {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{}", aligned(self.table()), self.verdict)
    }
}
