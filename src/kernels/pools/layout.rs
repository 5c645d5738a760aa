//! Where each of the pools' parameters lies when all are kept in one array.

use std::ops::Range;

use crate::model::Topology;
use crate::model::terms::pools::Part;

/// A GPU binds memory at multiples of 256 bytes, so an array that starts there is a tensor in place.
pub(crate) const ALIGNMENT: usize = 64;

/// Part after part, and within a part group after group. The links come first and the drives last.
#[derive(Clone)]
pub(crate) struct ParameterLayout {
    pub segments: Vec<Segment>,
    /// The values of one drive: one or, in a stacked network, one for each slice.
    pub lines: usize,
    pub length: usize,
}

#[derive(Clone)]
pub(crate) struct Segment {
    pub part: Part,
    pub group: usize,
    pub name: String,
    pub range: Range<usize>,
}

impl Segment {
    /// Up to where the next one starts.
    pub fn with_gap(&self) -> Range<usize> {
        self.range.start..self.range.end.next_multiple_of(ALIGNMENT)
    }
}

impl ParameterLayout {
    pub fn new(topology: &Topology) -> Self {
        let (mut segments, mut length) = (Vec::new(), 0);
        let statics = [Part::Links, Part::Wires, Part::Level, Part::Bias];
        for part in statics.into_iter().chain(Part::DRIVES) {
            for group in 0..topology.pools().len() {
                let name = part.of(group);
                let parameter = topology.parameter(&name);
                let Some(count) = parameter.map(|found| found.count(topology)) else { continue };
                segments.push(Segment { part, group, name, range: length..length + count });
                length += count.next_multiple_of(ALIGNMENT);
            }
        }
        Self { segments, length, lines: topology.slices() }
    }

    /// Empty for the links of a group that has none.
    pub fn range(&self, part: Part, group: usize) -> Range<usize> {
        let segment =
            self.segments.iter().find(|segment| segment.part == part && segment.group == group);
        segment.map_or(0..0, |segment| segment.range.clone())
    }

    /// Where the first group's values of a part start.
    pub fn start(&self, part: Part) -> usize {
        self.range(part, 0).start
    }

    /// Each part's stretch over all groups, gaps included.
    pub fn parts(&self) -> impl Iterator<Item = (Part, Range<usize>)> {
        self.segments
            .chunk_by(|a, b| a.part == b.part)
            .map(|own| (own[0].part, own[0].range.start..own[own.len() - 1].with_gap().end))
    }

    pub fn groups(&self) -> usize {
        self.segments.last().map_or(0, |last| last.group + 1)
    }

    /// Each segment with its own stretch of an array.
    pub fn split_mut<'a>(&self, mut rest: &'a mut [f32]) -> Vec<(&Segment, &'a mut [f32])> {
        let mut parts = Vec::new();
        for segment in &self.segments {
            let own;
            (own, rest) = rest.split_at_mut(segment.range.len().next_multiple_of(ALIGNMENT));
            parts.push((segment, &mut own[..segment.range.len()]));
        }
        parts
    }

    /// The line of the learned knobs that drives α (0) or f_ext (1). Both follow the parameters.
    pub fn visible(&self, index: usize) -> Range<usize> {
        let start = self.length + index * self.stride();
        start..start + self.lines
    }

    /// The number of learned knobs, with the gaps between them.
    pub fn knobs(&self) -> usize {
        self.visible(2).start
    }

    /// From one drive to the next.
    pub fn stride(&self) -> usize {
        self.lines.next_multiple_of(ALIGNMENT)
    }
}
