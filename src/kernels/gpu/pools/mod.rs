//! The pools, at three to five launches for each group. All that the units compute lies in one
//! buffer, the slate, which has a row for each quantity and a column for each state.

mod dual;
mod forest;
mod settle;
mod sums;

use std::collections::BTreeMap;

use burn::tensor::Tensor;

use super::GpuKernels;
use super::card::{Buffer, LARGEST_BUFFER, LONGEST_LOOP, grid, line};
use crate::ground::transfer::view;
use crate::model::terms::pools::Part;
use crate::model::{Energy, Positions, Values, columns};
pub(super) use forest::Forest;
use forest::SceneLaunch;

/// The static values, on the card.
pub(super) struct Circuit<'a> {
    kernels: &'a GpuKernels,
    groups: Vec<Statics>,
}

struct Statics {
    wires: Buffer,
    level: Buffer,
    bias: Buffer,
    /// exp V
    odds: Option<Buffer>,
}

/// Some states, and the slate on which their units settle.
struct Piece {
    x: Buffer,
    nudge: Option<Buffer>,
    states: usize,
    /// For each group the gain, threshold and weight of each state, and last their emphasis.
    drives: Buffer,
    slate: Buffer,
}

impl GpuKernels {
    pub(super) fn circuit(&self, energy: &Energy) -> Circuit<'_> {
        let statics = |(index, group): (usize, &crate::model::PoolGroup)| {
            let fetch = |part: Part| self.card.adopt(energy.value(&part.of(index)));
            let odds = |_| self.card.adopt(energy.value(&Part::Links.of(index)).exp());
            let [wires, level, bias] = [Part::Wires, Part::Level, Part::Bias].map(fetch);
            Statics { wires, level, bias, odds: group.parents().map(odds) }
        };
        Circuit {
            kernels: self,
            groups: self.topology.pools().iter().enumerate().map(statics).collect(),
        }
    }
}

impl Circuit<'_> {
    /// `energy` gives the drives.
    pub fn force(&self, energy: &Energy, at: &Positions) -> Tensor<2> {
        let (card, sites) = (&self.kernels.card, at.x.dims()[0]);
        let of_piece = |piece: Piece| {
            let force = card.empty(sites * piece.states);
            for (index, statics) in self.groups.iter().enumerate() {
                let (count, dim) = grid(sites, piece.states);
                let (scene, slate) = (self.scene(&piece, index), piece.slate.arg());
                settle::pull::launch(
                    &card.client,
                    count,
                    dim,
                    scene,
                    slate,
                    statics.wires.arg(),
                    force.arg(),
                );
            }
            force.tensor([sites, piece.states])
        };
        crate::kernels::tensor::join(self.settled(energy, at, None, &[]).map(of_piece).collect(), 1)
    }

    pub fn sums(
        &self,
        energy: &Energy,
        at: &Positions,
        nudge: Option<Tensor<2>>,
        emphasis: &[f32],
    ) -> Values {
        let mut pieces: BTreeMap<String, (Part, Vec<Tensor<1>>)> = BTreeMap::new();
        for piece in self.settled(energy, at, nudge, emphasis) {
            for index in 0..self.groups.len() {
                for (part, sum) in self.sums_of_group(&piece, index) {
                    pieces.entry(part.of(index)).or_insert((part, Vec::new())).1.push(sum);
                }
            }
        }
        let joined = |(name, (part, sums)): (String, (Part, Vec<Tensor<1>>))| match Part::DRIVES
            .contains(&part)
        {
            true => Some((name, crate::kernels::tensor::join(sums, 0))),
            false => Some((name, sums.into_iter().reduce(|total, sum| total + sum)?)),
        };
        pieces.into_iter().filter_map(joined).collect()
    }

    fn sums_of_group(&self, piece: &Piece, index: usize) -> Vec<(Part, Tensor<1>)> {
        let (card, groups, statics) =
            (&self.kernels.card, self.kernels.topology.pools(), &self.groups[index]);
        let (client, group) = (&card.client, &groups[index]);
        let (scene, slate, units) =
            (|| self.scene(piece, index), || piece.slate.arg(), group.pools() * group.units());
        let mut all = Vec::new();
        let mut output = |part: Part, length: usize| {
            let buffer = card.empty(length);
            all.push((part, buffer.tensor([length])));
            buffer.arg()
        };
        let (count, dim) = line(units * group.width());
        let (nudge, wires) =
            (piece.nudge.as_ref().unwrap_or(&piece.x), output(Part::Wires, units * group.width()));
        sums::of_wires::launch(
            client,
            count,
            dim,
            scene(),
            slate(),
            piece.x.arg(),
            nudge.arg(),
            wires,
        );
        let (count, dim) = line(units);
        sums::of_units::launch(
            client,
            count,
            dim,
            scene(),
            slate(),
            output(Part::Level, units),
            output(Part::Bias, units),
        );
        if let Some(((parent, _), odds)) = group.parents().zip(statics.odds.as_ref()) {
            let length = units * groups[parent].units();
            let (count, dim) = line(length);
            sums::of_links::launch(
                client,
                count,
                dim,
                scene(),
                slate(),
                odds.arg(),
                output(Part::Links, length),
            );
        }
        let (count, dim) = grid(group.pools(), piece.states);
        sums::of_drives::launch(client, count, dim, scene(), slate(), statics.level.arg());
        let [gain, threshold, weight] = Part::DRIVES.map(|part| output(part, piece.states));
        let (count, dim) = line(piece.states);
        sums::over_pools::launch(client, count, dim, scene(), slate(), gain, threshold, weight);
        all
    }

    fn scene(&self, piece: &Piece, group: usize) -> SceneLaunch {
        let table = self.kernels.forest.table.arg();
        SceneLaunch::new(table, piece.drives.arg(), group, piece.states, piece.nudge.is_some())
    }

    /// The batch in pieces whose slates fit a buffer.
    fn settled<'a>(
        &'a self,
        energy: &Energy,
        at: &'a Positions,
        nudge: Option<Tensor<2>>,
        emphasis: &'a [f32],
    ) -> impl Iterator<Item = Piece> + 'a {
        let card = &self.kernels.card;
        let depth = self.kernels.forest.rows * (1 + usize::from(nudge.is_some()));
        let width = (LARGEST_BUFFER / depth).min(LONGEST_LOOP);
        let lines =
            (0..self.groups.len()).flat_map(|group| Part::DRIVES.map(|part| part.of(group)));
        let lines: Vec<_> = lines.map(|name| view(energy.value(&name)).to_vec()).collect();
        at.split(width).enumerate().map(move |(index, at)| {
            let mut drives = Vec::new();
            for line in &lines {
                drives.extend(at.modes.iter().map(|&mode| line[mode as usize % line.len()]));
            }
            drives.extend(emphasis.iter().skip(index * width).take(at.len()));
            let piece = Piece {
                nudge: nudge.as_ref().map(|all| Buffer::of(columns(all, index * width, at.len()))),
                states: at.len(),
                drives: card.words(&drives),
                slate: card.empty(depth * at.len()),
                x: Buffer::of(at.x),
            };
            self.settle(&piece);
            piece
        })
    }

    /// One pass up the links and one down.
    fn settle(&self, piece: &Piece) {
        let (client, groups) = (&self.kernels.card.client, self.kernels.topology.pools());
        let (scene, slate) = (|index: usize| self.scene(piece, index), || piece.slate.arg());
        let per_unit =
            |index: usize| grid(groups[index].pools() * groups[index].units(), piece.states);
        for (index, statics) in self.groups.iter().enumerate() {
            let ((count, dim), nudge) = (per_unit(index), piece.nudge.as_ref().unwrap_or(&piece.x));
            settle::overlap::launch(
                client,
                count,
                dim,
                scene(index),
                slate(),
                statics.wires.arg(),
                piece.x.arg(),
                nudge.arg(),
            );
        }
        for (index, statics) in self.groups.iter().enumerate().rev() {
            let (count, dim) = grid(groups[index].pools(), piece.states);
            settle::compete::launch(
                client,
                count,
                dim,
                scene(index),
                slate(),
                statics.level.arg(),
                statics.bias.arg(),
            );
            if let Some(((parent, _), odds)) = groups[index].parents().zip(statics.odds.as_ref()) {
                let (count, dim) = per_unit(parent);
                settle::send_up::launch(client, count, dim, scene(index), slate(), odds.arg());
            }
        }
        for (index, statics) in self.groups.iter().enumerate() {
            if let Some(odds) = &statics.odds {
                let (count, dim) = per_unit(index);
                settle::send_down::launch(client, count, dim, scene(index), slate(), odds.arg());
            }
        }
    }
}
