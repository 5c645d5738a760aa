//! The pools' layout as one table of words, and how a kernel reads it.

use burn_cubecl::cubecl::{self, prelude::*};

use crate::kernels::gpu::device::{
    Buffer, GpuDevice, LARGEST_BUFFER, LONGEST_LOOP, LOOPS_PER_LAUNCH,
};
use crate::kernels::gpu::listed;
use crate::kernels::pools::{ALIGNMENT, ParameterLayout};
use crate::model::terms::pools::Part;
use crate::model::{PoolGroup, Topology};

/// The table starts with this many words for each group, which [`group_of`] reads.
const HEADER: usize = 14;

// The parts, as the table names them.
pub(super) const LINKS: usize = Part::Links as usize;
pub(super) const WIRES: usize = Part::Wires as usize;
pub(super) const LEVEL: usize = Part::Level as usize;

// The drives, in the order of `Part::DRIVES`.
pub(super) const GAIN: usize = 0;
pub(super) const THRESHOLD: usize = 1;
pub(super) const WEIGHT: usize = 2;

pub(in crate::kernels::gpu) struct Forest {
    table: Buffer,
    pub(super) layout: ParameterLayout,
    pub(super) groups: usize,
    /// Of the workspace.
    pub(super) rows: usize,
    pub(super) lists: Vec<Lists>,
    /// Where the table lists the group and the part of each block of the layout.
    owners: usize,
}

// The workspace's first rows hold each state's line and emphasis, then its drives, and then their sums.
pub(super) const LINE_ROW: usize = 0;
pub(super) const EMPHASIS_ROW: usize = 1;
pub(super) const DRIVE_ROWS: usize = 2;

/// What [`Group`] calls by these names.
pub(super) struct Lists {
    pub children: Vec<Vec<u32>>,
    readers: Vec<Vec<u32>>,
}

pub(super) fn longest(lists: &[Vec<u32>]) -> usize {
    lists.iter().map(Vec::len).max().unwrap_or(0)
}

impl Lists {
    fn new(topology: &Topology, group: &PoolGroup) -> Self {
        let mut children = Vec::new();
        if let Some((parent, parents)) = group.parents() {
            children.resize(topology.pools()[parent].pools(), Vec::new());
            (0..).zip(parents).for_each(|(pool, &parent)| children[parent as usize].push(pool));
        }
        let mut readers = vec![Vec::new(); topology.oscillators()];
        (0..).zip(group.all_sites()).for_each(|(slot, &site)| readers[site as usize].push(slot));
        Self { children, readers }
    }
}

impl Forest {
    /// `None` if a buffer or a loop would be too long.
    pub fn new(topology: &Topology, gpu: &GpuDevice) -> Option<Self> {
        let (groups, layout) = (topology.pools(), ParameterLayout::new(topology));
        let lists = Vec::from_iter(groups.iter().map(|group| Lists::new(topology, group)));
        let mut table = vec![0; HEADER * groups.len()];
        let mut rows = DRIVE_ROWS + 2 * Part::DRIVES.len() * groups.len();
        let mut loops_over_groups = 0;
        for (index, (group, lists)) in groups.iter().zip(&lists).enumerate() {
            let (parent, parents) = group.parents().unwrap_or((index, &[]));
            let links = if parents.is_empty() { 0 } else { groups[parent].units() };
            let (pools, units) = (group.pools(), group.units());
            let mut header = vec![pools, units, group.width(), parent, links, rows];
            let statics = [Part::Wires, Part::Level, Part::Bias, Part::Links];
            header.extend(statics.map(|part| layout.range(part, index).start));
            for array in
                [group.all_sites(), parents, &listed(&lists.children), &listed(&lists.readers)]
            {
                header.push(table.len());
                table.extend(array);
            }
            table[HEADER * index..]
                .iter_mut()
                .zip(header)
                .for_each(|(word, field)| *word = field as u32);
            rows += pools * (4 * units + links + 3);
            loops_over_groups += pools.max(longest(&lists.readers) * (units + 2));
        }
        let owners = table.len();
        for segment in &layout.segments {
            let blocks = segment.range.len().div_ceil(ALIGNMENT);
            table.extend([segment.group as u32, segment.part as u32].repeat(blocks));
        }

        let visible = if topology.is_stacked() { topology.oscillators() } else { 0 };
        let largest = (2 * rows).max(layout.length + 3 * (visible + ALIGNMENT) * layout.lines);
        let fits = loops_over_groups.max(visible) <= LOOPS_PER_LAUNCH
            && layout.lines <= LONGEST_LOOP
            && largest <= LARGEST_BUFFER;
        let groups = groups.len();
        fits.then(|| Self { table: gpu.words(&table), layout, groups, rows, lists, owners })
    }

    pub(super) fn map(&self) -> MapLaunch {
        let Self { owners, ref layout, .. } = *self;
        let (drives, stride) = (layout.start(Part::Gain), layout.stride());
        MapLaunch::new(self.table.arg(), self.groups, owners, drives, layout.lines, stride)
    }
}

/// A [`Forest`] for a kernel.
#[derive(CubeType, CubeLaunch)]
pub(super) struct Map {
    table: Box<[u32]>,
    pub groups: usize,
    owners: usize,
    /// Where the drives start on the layout.
    pub drives: usize,
    pub lines: usize,
    pub stride: usize,
}

#[derive(CubeType)]
pub(super) struct Group {
    pub index: usize,
    pub pools: usize,
    pub units: usize,
    pub width: usize,
    /// Its own index if it has none.
    pub parent: usize,
    /// The parent's units, or 0.
    pub links: usize,
    // Where values start on the layout.
    pub wires: usize,
    pub level: usize,
    pub bias: usize,
    pub exp_links: usize,
    // Where arrays start in the table.
    pub sites: usize,
    pub parents: usize,
    /// For each of the parent's pools, the pools here that are linked to it.
    pub children: usize,
    /// For each oscillator, its places among `sites`.
    pub readers: usize,
    // The first rows in the workspace. `Settled` says what they hold.
    pub overlap: usize,
    pub incoming: usize,
    pub share: usize,
    pub activity: usize,
    pub message: usize,
    /// Three rows for each pool: its total, which later makes way for the sums of the drives.
    pub totals: usize,
}

#[cube]
pub(super) fn word(map: &Map, at: usize) -> usize {
    map.table[at] as usize
}

#[cube]
pub(super) fn group_of(map: &Map, index: usize) -> Group {
    let at = index * HEADER;
    let (pools, units, links) = (word(map, at), word(map, at + 1), word(map, at + 4));
    let (first, all) = (word(map, at + 5), pools * units);
    Group {
        index,
        pools,
        units,
        width: word(map, at + 2),
        parent: word(map, at + 3),
        links,
        wires: word(map, at + 6),
        level: word(map, at + 7),
        bias: word(map, at + 8),
        exp_links: word(map, at + 9),
        sites: word(map, at + 10),
        parents: word(map, at + 11),
        children: word(map, at + 12),
        readers: word(map, at + 13),
        overlap: first,
        incoming: first + all,
        share: first + 2 * all,
        activity: first + select(links > 0, 3usize, 2usize) * all,
        message: first + 4 * all,
        totals: first + 4 * all + pools * links,
    }
}

/// The group that a place on the layout belongs to.
#[cube]
pub(super) fn group_at(map: &Map, place: usize) -> Group {
    group_of(map, word(map, map.owners + 2 * (place / ALIGNMENT)))
}

#[cube]
pub(super) fn part_at(map: &Map, place: usize) -> usize {
    word(map, map.owners + 2 * (place / ALIGNMENT) + 1)
}

/// The first row of the activities of a pool's parent.
#[cube]
pub(super) fn above(map: &Map, group: &Group, pool: usize) -> usize {
    group_of(map, group.parent).activity + word(map, group.parents + pool) * group.links
}
