//! The order in which the kernels visit the edges.

use crate::network::Topology;

/// The longest run, so that its interpolated coefficients fit a small stack buffer.
pub(super) const MAX_RUN: usize = 64;
/// Partners are visited in blocks of this many oscillators, whose rows stay in the L1 cache.
const BLOCK: u32 = 32;

/// Consecutive slots whose edges share their first oscillator, which stays in registers.
#[derive(Clone, Copy)]
pub(super) struct Run {
    pub owner: u32,
    start: u32,
    length: u32,
}

impl Run {
    #[inline(always)]
    pub fn slots(self) -> std::ops::Range<usize> {
        self.start as usize..(self.start + self.length) as usize
    }
}

pub(super) struct Plan {
    pub runs: Vec<Run>,
    /// The second oscillator of the edge in each slot.
    pub partners: Vec<u32>,
    pub edge_in_slot: Vec<u32>,
    pub slot_of_edge: Vec<u32>,
}

impl Plan {
    pub fn new(topology: &Topology) -> Self {
        // Blocks cut a sparse network's runs so short that their overhead outweighs the cache.
        const SHORTEST_USEFUL_RUN: usize = 12;
        let blocked = Self::in_blocks(topology.edges(), BLOCK);
        if blocked.runs.len() * SHORTEST_USEFUL_RUN <= topology.edges().len() {
            blocked
        } else {
            Self::in_blocks(topology.edges(), u32::MAX)
        }
    }

    fn in_blocks(edges: &[[u32; 2]], block: u32) -> Self {
        let group = |edge: u32| (edges[edge as usize][1] / block, edges[edge as usize][0]);
        let mut edge_in_slot: Vec<u32> = (0..edges.len() as u32).collect();
        edge_in_slot.sort_by_key(|&edge| (group(edge), edges[edge as usize][1]));
        let (mut runs, mut start) = (Vec::new(), 0);
        for members in edge_in_slot.chunk_by(|&a, &b| group(a) == group(b)) {
            for piece in members.chunks(MAX_RUN) {
                let length = piece.len() as u32;
                runs.push(Run { owner: group(piece[0]).1, start, length });
                start += length;
            }
        }
        let mut slot_of_edge = vec![0; edges.len()];
        for (slot, &edge) in edge_in_slot.iter().enumerate() {
            slot_of_edge[edge as usize] = slot as u32;
        }
        let partners = edge_in_slot.iter().map(|&edge| edges[edge as usize][1]).collect();
        Self { runs, partners, edge_in_slot, slot_of_edge }
    }
}
