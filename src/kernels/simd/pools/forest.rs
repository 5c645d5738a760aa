//! The order in which the kernels visit the pools.

use std::ops::Range;

use crate::model::PoolGroup;

/// One pool, and its place in a [`Settled`](super::settle::Settled) grove.
pub(super) struct Node {
    pub group: usize,
    pub pool: usize,
    pub units: Range<usize>,
    /// The group and the units of its parent.
    pub parent: Option<(usize, Range<usize>)>,
    /// One entry for each unit of its parent.
    pub supports: Range<usize>,
}

/// Whole trees of pools, parents first: one large tree, or as many small ones as stay in cache.
#[derive(Default)]
pub(super) struct Grove {
    pub nodes: Vec<Node>,
    pub units: usize,
    pub supports: usize,
}

pub(super) fn groves(groups: &[PoolGroup]) -> Vec<Grove> {
    const ENOUGH_UNITS: usize = 256;
    let mut groves: Vec<Grove> = Vec::new();
    // The grove and the units of each pool of each group so far.
    let mut places: Vec<Vec<(usize, Range<usize>)>> = Vec::new();
    for (index, group) in groups.iter().enumerate() {
        let mut placed = Vec::new();
        for pool in 0..group.pools() {
            let parent = group.parent_of(pool).map(|(group, pool)| (group, &places[group][pool]));
            let is_full = |grove: &Grove| grove.units >= ENOUGH_UNITS;
            if parent.is_none() && (pool == 0 || groves.last().is_none_or(is_full)) {
                groves.push(Grove::default());
            }
            let home = parent.map_or(groves.len() - 1, |(_, (home, _))| *home);
            let parent = parent.map(|(group, (_, units))| (group, units.clone()));
            let grove = &mut groves[home];
            let units = grove.units..grove.units + group.units();
            let supported = parent.as_ref().map_or(0, |(_, units)| units.len());
            let supports = grove.supports..grove.supports + supported;
            grove.units = units.end;
            grove.supports = supports.end;
            placed.push((home, units.clone()));
            grove.nodes.push(Node { group: index, pool, units, parent, supports });
        }
        places.push(placed);
    }
    groves
}
