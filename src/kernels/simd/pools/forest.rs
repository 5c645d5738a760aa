//! The pools as trees, listed depth first, so that a parent's values are still in cache when its
//! children need them. Backwards, the list has every child before its parent.

use std::ops::Range;

use crate::model::PoolGroup;

pub(super) struct Node {
    /// Its place in the list.
    pub index: usize,
    pub group: usize,
    pub pool: usize,
    pub parent: Option<usize>,
    /// Its rows in an array with one for each unit.
    pub units: Range<usize>,
    /// The same for its parent, and empty for a root.
    pub parent_units: Range<usize>,
    /// Its rows among the messages, one for each unit of its parent.
    pub messages: Range<usize>,
    pub children: Vec<Siblings>,
}

/// A pool's children in one group.
pub(super) struct Siblings {
    pub group: usize,
    pub nodes: Vec<usize>,
    /// The rows of their messages' sum, one for each unit of the parent.
    pub sums: Range<usize>,
}

#[derive(Default)]
pub(super) struct Forest {
    pub nodes: Vec<Node>,
    pub roots: Vec<usize>,
    // The rows of each kind, over all nodes.
    pub units: usize,
    pub messages: usize,
    pub sums: usize,
    /// The most sites, units or parent's units of any pool.
    pub widest: usize,
}

fn next(taken: &mut usize, count: usize) -> Range<usize> {
    *taken += count;
    *taken - count..*taken
}

impl Forest {
    pub fn new(groups: &[PoolGroup]) -> Self {
        let mut below = Vec::from_iter(groups.iter().map(|own| vec![Vec::new(); own.pools()]));
        let mut waiting = Vec::new();
        for (index, group) in groups.iter().enumerate().rev() {
            for pool in (0..group.pools()).rev() {
                let list = group.parent_of(pool).map(|(above, at)| &mut below[above][at]);
                list.unwrap_or(&mut waiting).push((index, pool));
            }
        }
        let mut waiting = Vec::from_iter(waiting.into_iter().map(|own| (own, None::<usize>)));
        let mut forest = Self::default();
        while let Some(((group, pool), parent)) = waiting.pop() {
            let (index, own) = (forest.nodes.len(), &groups[group]);
            waiting.extend(below[group][pool].iter().map(|&child| (child, Some(index))));
            let parent_units = parent.map_or(0..0, |parent| forest.adopt(parent, group, index));
            forest.roots.extend(parent.is_none().then_some(index));
            forest.widest = forest.widest.max(own.units()).max(own.width());
            let units = next(&mut forest.units, own.units());
            let messages = next(&mut forest.messages, parent_units.len());
            let children = Vec::new();
            forest.nodes.push(Node {
                index,
                group,
                pool,
                parent,
                units,
                parent_units,
                messages,
                children,
            });
        }
        forest
    }

    /// Returns the parent's units.
    fn adopt(&mut self, parent: usize, group: usize, child: usize) -> Range<usize> {
        let Node { children, units, .. } = &mut self.nodes[parent];
        match children.last_mut().filter(|last| last.group == group) {
            Some(siblings) => siblings.nodes.push(child),
            None => {
                let sums = next(&mut self.sums, units.len());
                children.push(Siblings { group, nodes: vec![child], sums });
            }
        }
        units.clone()
    }
}
