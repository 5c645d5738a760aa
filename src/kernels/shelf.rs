//! Where each of the pools' parameters lies when all are kept in one array.

use std::ops::Range;

use crate::model::Topology;
use crate::model::terms::pools::Part;

/// A GPU binds memory at multiples of 256 bytes, so an array that starts there is a tensor in place.
pub(super) const ALIGNMENT: usize = 64;

/// Part after part, and within a part group after group. The links come first and the drives last.
#[derive(Clone)]
pub(crate) struct Shelf {
    pub spots: Vec<Spot>,
    /// The values of one drive: one or, in a stacked network, one for each slice.
    pub lines: usize,
    pub length: usize,
}

#[derive(Clone)]
pub(crate) struct Spot {
    pub part: Part,
    pub group: usize,
    pub name: String,
    pub range: Range<usize>,
}

impl Shelf {
    pub fn new(topology: &Topology) -> Self {
        let (mut spots, mut length) = (Vec::new(), 0);
        let statics = [Part::Links, Part::Wires, Part::Level, Part::Bias];
        for part in statics.into_iter().chain(Part::DRIVES) {
            for group in 0..topology.pools().len() {
                let name = part.of(group);
                let parameter = topology.parameters().iter().find(|known| known.name() == name);
                let Some(count) = parameter.map(|found| found.count(topology)) else { continue };
                spots.push(Spot { part, group, name, range: length..length + count });
                length += count.next_multiple_of(ALIGNMENT);
            }
        }
        Self { spots, length, lines: if topology.is_stacked() { topology.modes() } else { 1 } }
    }

    /// Empty for the links of a group that has none.
    pub fn range(&self, part: Part, group: usize) -> Range<usize> {
        let spot = self.spots.iter().find(|spot| spot.part == part && spot.group == group);
        spot.map_or(0..0, |spot| spot.range.clone())
    }

    /// Where the first group's values of a part start.
    pub fn start(&self, part: Part) -> usize {
        self.range(part, 0).start
    }

    /// Each spot with its own stretch of an array.
    pub fn deal<'a>(&self, mut rest: &'a mut [f32]) -> Vec<(&Spot, &'a mut [f32])> {
        let mut dealt = Vec::new();
        for spot in &self.spots {
            let own;
            (own, rest) = rest.split_at_mut(spot.range.len().next_multiple_of(ALIGNMENT));
            dealt.push((spot, &mut own[..spot.range.len()]));
        }
        dealt
    }

    /// From one drive to the next.
    pub fn stride(&self) -> usize {
        self.lines.next_multiple_of(ALIGNMENT)
    }
}
