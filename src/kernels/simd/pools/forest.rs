//! The pools as trees. The kernels walk them depth first, so that a parent's values are still in
//! cache when its children need them.

use crate::model::PoolGroup;

pub(super) struct Node {
    pub group: usize,
    pub pool: usize,
    pub units: usize,
    /// The units of its parent; 0 for a root.
    pub parent_units: usize,
    pub children: Vec<Node>,
    /// `units + parent_units`, summed over the node and all below it.
    pub entries: usize,
}

pub(super) fn roots(groups: &[PoolGroup]) -> Vec<Node> {
    let mut children: Vec<Vec<Vec<Node>>> =
        groups.iter().map(|group| (0..group.pools()).map(|_| Vec::new()).collect()).collect();
    let mut roots = Vec::new();
    for (index, group) in groups.iter().enumerate().rev() {
        for (pool, own) in std::mem::take(&mut children[index]).into_iter().enumerate() {
            let (parent, units) = (group.parent_of(pool), group.units());
            let parent_units = parent.map_or(0, |(group, _)| groups[group].units());
            let entries =
                units + parent_units + own.iter().map(|child| child.entries).sum::<usize>();
            let node = Node { group: index, pool, units, parent_units, children: own, entries };
            parent.map_or(&mut roots, |(group, pool)| &mut children[group][pool]).push(node);
        }
    }
    roots
}
