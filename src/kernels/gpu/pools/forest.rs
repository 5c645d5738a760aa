//! The pools' layout as one table of words, and how a kernel reads it.

use burn_cubecl::cubecl::{self, prelude::*};

use crate::kernels::gpu::card::{Buffer, Card, LARGEST_BUFFER, LONGEST_LOOP};
use crate::kernels::gpu::listed;
use crate::model::Topology;

/// The table starts with this many words for each group: the first fields of a [`Group`].
const HEADER: usize = 11;

pub(in crate::kernels::gpu) struct Forest {
    pub(super) table: Buffer,
    /// Of the slate.
    pub(super) rows: usize,
}

impl Forest {
    /// `None` if a buffer or a loop would be too long.
    pub fn new(topology: &Topology, card: &Card) -> Option<Self> {
        let groups = topology.pools();
        let (mut table, mut rows) = (vec![0; HEADER * groups.len()], 0);
        for (index, group) in groups.iter().enumerate() {
            let (parent, parents) = group.parents().unwrap_or((index, &[]));
            let links = if parents.is_empty() { 0 } else { groups[parent].units() };
            let mut children = vec![Vec::new(); groups[parent].pools()];
            (0..).zip(parents).for_each(|(pool, &parent)| children[parent as usize].push(pool));
            let mut readers = vec![Vec::new(); topology.oscillators()];
            (0..)
                .zip(group.all_sites())
                .for_each(|(slot, &site)| readers[site as usize].push(slot));

            let (pools, units, width) = (group.pools(), group.units(), group.width());
            let longest_list = children.iter().chain(&readers).map(Vec::len).max().unwrap_or(0);
            let longest_loop = (longest_list.max(1) * units).max(width).max(pools);
            if longest_loop > LONGEST_LOOP || pools * units * width.max(links) > LARGEST_BUFFER {
                return None;
            }
            let mut header = vec![pools, units, width, parent, links, rows, groups.len()];
            for array in [group.all_sites(), parents, &listed(&children), &listed(&readers)] {
                header.push(table.len());
                table.extend(array);
            }
            table[HEADER * index..]
                .iter_mut()
                .zip(header)
                .for_each(|(word, field)| *word = field as u32);
            rows += pools * (4 * units + links + 3);
        }
        (2 * rows <= LARGEST_BUFFER).then(|| Self { table: card.words(&table), rows })
    }
}

/// What every kernel is told.
#[derive(CubeType, CubeLaunch)]
pub(super) struct Scene {
    pub table: Box<[u32]>,
    drives: Box<[f32]>,
    pub group: usize,
    pub states: usize,
    /// Whether each number carries its derivative along a nudge.
    #[cube(comptime)]
    pub dual: bool,
}

#[derive(CubeType)]
pub(super) struct Group {
    pub pools: usize,
    pub units: usize,
    pub width: usize,
    /// Its own index if it has none.
    pub parent: usize,
    /// The parent's units, or 0.
    pub links: usize,
    // Where arrays start in the table.
    pub sites: usize,
    pub parents: usize,
    /// For each of the parent's pools, the pools here that are linked to it.
    pub children: usize,
    /// For each oscillator, its places among `sites`.
    pub readers: usize,
    // The first rows in the slate. `Settled` says what they hold.
    pub overlap: usize,
    pub inflow: usize,
    pub share: usize,
    pub activity: usize,
    pub support: usize,
    /// Three rows for each pool: its total, which later makes way for the sums of the drives.
    pub totals: usize,
}

#[cube]
pub(super) fn word(scene: &Scene, at: usize) -> usize {
    scene.table[at] as usize
}

#[cube]
pub(super) fn group_of(scene: &Scene, index: usize) -> Group {
    let at = index * HEADER;
    let (pools, units, links) = (word(scene, at), word(scene, at + 1), word(scene, at + 4));
    let (first, all) = (word(scene, at + 5), pools * units);
    Group {
        pools,
        units,
        width: word(scene, at + 2),
        parent: word(scene, at + 3),
        links,
        sites: word(scene, at + 7),
        parents: word(scene, at + 8),
        children: word(scene, at + 9),
        readers: word(scene, at + 10),
        overlap: first,
        inflow: first + all,
        share: first + 2 * all,
        activity: first + select(links > 0, 3usize, 2usize) * all,
        support: first + 4 * all,
        totals: first + 4 * all + pools * links,
    }
}

#[cube]
pub(super) fn gain(scene: &Scene, state: usize) -> f32 {
    scene.drives[3 * scene.group * scene.states + state]
}

#[cube]
pub(super) fn threshold(scene: &Scene, state: usize) -> f32 {
    scene.drives[(3 * scene.group + 1) * scene.states + state]
}

#[cube]
pub(super) fn weight(scene: &Scene, group: usize, state: usize) -> f32 {
    scene.drives[(3 * group + 2) * scene.states + state]
}

#[cube]
pub(super) fn emphasis(scene: &Scene, state: usize) -> f32 {
    scene.drives[3 * word(scene, 6usize) * scene.states + state]
}
