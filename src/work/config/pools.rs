//! The `[pools]` table, and the groups that it describes.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::ground::limits::ensure_memory;
use crate::model::{Frame, PoolGroup};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct PoolsConfig {
    pub nudge: f64,
    pub wire_rate: f64,
    pub link_rate: f64,
    pub drive_rate: f64,
    /// Adam's.
    pub betas: [f64; 2],
    pub emphasis: f64,
    pub finest: f64,
    pub coupling_steps: usize,
    pub thermal: bool,
    pub link_limit: f64,
    /// Whether the groups are chosen from the data, if none are listed.
    pub automatic: bool,
    pub groups: Vec<GroupConfig>,
}

/// Beyond this a link changes nothing that could be sampled.
pub(super) const MOST_USEFUL_LINK: f64 = 15.0;

impl Default for PoolsConfig {
    fn default() -> Self {
        Self {
            nudge: 0.0,
            wire_rate: 1.0,
            link_rate: 2.0,
            drive_rate: 3.0,
            betas: [0.9, 0.99],
            emphasis: 0.5,
            finest: 0.35,
            coupling_steps: 0,
            thermal: false,
            link_limit: MOST_USEFUL_LINK,
            automatic: false,
            groups: Vec::new(),
        }
    }
}

/// Square patches of `size`, or pools on the `sites` listed, or else one pool on everything.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct GroupConfig {
    pub units: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stride: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sites: Option<Vec<Vec<u32>>>,
    /// The earlier group that this one is linked to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent: Option<usize>,
    /// In place of `pools.link_limit`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub link_limit: Option<f64>,
}

impl PoolsConfig {
    /// `frame` is set if the oscillators are the pixels of an image.
    pub fn layout(
        &self,
        oscillators: usize,
        frame: Option<Frame>,
        batch: usize,
    ) -> Result<Vec<PoolGroup>> {
        let mut groups: Vec<PoolGroup> = Vec::new();
        let mut floats = 0.0;
        for (index, config) in self.groups.iter().enumerate() {
            let group = config
                .layout(oscillators, frame, &groups)
                .with_context(|| format!("pools.groups[{index}]"))?;
            let (units, above) =
                (group.units() as f64, config.parent.map_or(0, |at| groups[at].units()));
            // Values, gradients, Adam's moments and a checkpoint's copies, and what the rule keeps of a batch.
            let each = 16.0 * units * (group.width() + above) as f64
                + (2 * batch) as f64 * (5.0 * units + above as f64);
            floats += each * group.pools() as f64;
            ensure_memory(4.0 * floats, || {
                format!("pools.groups[{index}], of {group:?}, with the groups before it,")
            })?;
            groups.push(group);
        }
        Ok(groups)
    }
}

impl GroupConfig {
    pub(super) fn validate(&self, index: usize) -> Result<()> {
        ensure!((1..=65_536).contains(&self.units), "units must be from 1 to 65536");
        ensure!(self.size.is_none() || self.sites.is_none(), "give either size or sites");
        ensure!(self.stride.is_none() || self.size.is_some(), "a stride needs a size");
        ensure!(
            self.size != Some(0) && self.stride != Some(0),
            "size and stride must be at least 1"
        );
        ensure!(
            self.parent.is_none_or(|parent| parent < index),
            "parent must be the number of an earlier group, from 0"
        );
        ensure!(
            self.link_limit.is_none_or(
                |limit| self.parent.is_some() && (0.0..=MOST_USEFUL_LINK).contains(&limit)
            ),
            "link_limit needs a parent, and must be from 0 to {MOST_USEFUL_LINK}"
        );
        Ok(())
    }

    fn layout(
        &self,
        oscillators: usize,
        frame: Option<Frame>,
        earlier: &[PoolGroup],
    ) -> Result<PoolGroup> {
        let everything = 0..oscillators as u32;
        let sites = match (&self.sites, self.size, frame) {
            (Some(sites), ..) => sites.clone(),
            (None, None, _) => vec![everything.collect()],
            (None, Some(size), Some(frame)) => {
                patches(frame, size, self.stride.unwrap_or(size.div_ceil(2)))?
            }
            (None, Some(size), None) => {
                ensure!(
                    size == 1 && self.stride.unwrap_or(1) == 1,
                    "the data is no image, so size can only be 1; list the sites instead"
                );
                everything.map(|site| vec![site]).collect()
            }
        };
        let group = PoolGroup::new(&sites, self.units)?;
        let parent = self.parent.map(|parent| (parent, &earlier[parent]));
        Ok(match parent {
            Some((index, parent)) => {
                group.linked_to(index, closest(&sites, parent, oscillators, frame))
            }
            None => group,
        })
    }
}

/// The pixels of each patch. The last in each row and column lies against the image's edge.
fn patches(frame: Frame, size: usize, stride: usize) -> Result<Vec<Vec<u32>>> {
    let [height, width] = [frame.height, frame.width].map(|length| size.min(length));
    let corners = |last: usize| (0..last).step_by(stride).chain([last]).collect::<Vec<usize>>();
    let (tops, lefts) = (corners(frame.height - height), corners(frame.width - width));
    let own = Frame { height, width, ..frame };
    ensure_memory(8.0 * (tops.len() * lefts.len()) as f64 * own.values() as f64, || {
        "the list of patches".to_owned()
    })?;
    let patch = |top: usize, left: usize| {
        let site = |index: usize| {
            let [row, column] = own.pixel_of(index);
            frame.site(top + row, left + column, index % frame.channels) as u32
        };
        (0..own.values()).map(site).collect()
    };
    Ok(tops.iter().flat_map(|&top| lefts.iter().map(move |&left| patch(top, left))).collect())
}

/// For each pool, the parent with which it shares most sites and, among those in an image, the one
/// whose centre is nearest.
fn closest(
    pools: &[Vec<u32>],
    parents: &PoolGroup,
    oscillators: usize,
    frame: Option<Frame>,
) -> Vec<u32> {
    let mut holders: Vec<Vec<usize>> = vec![Vec::new(); oscillators];
    for (parent, sites) in parents.sites().enumerate() {
        for &site in sites.iter().filter(|&&site| (site as usize) < oscillators) {
            holders[site as usize].push(parent);
        }
    }
    let centre = |sites: &[u32]| {
        let mean = |of: &dyn Fn(usize) -> usize| {
            sites.iter().map(|&site| of(site as usize)).sum::<usize>() as f64 / sites.len() as f64
        };
        frame.map_or([0.0; 2], |frame| [0, 1].map(|axis| mean(&|site| frame.pixel_of(site)[axis])))
    };
    let centres: Vec<[f64; 2]> = parents.sites().map(centre).collect();
    let of_pool = |sites: &Vec<u32>| {
        let mut shared = vec![0; parents.pools()];
        sites
            .iter()
            .filter_map(|&site| holders.get(site as usize))
            .flatten()
            .for_each(|&parent| shared[parent] += 1);
        let [row, column] = centre(sites);
        let distance =
            |parent: usize| (centres[parent][0] - row).hypot(centres[parent][1] - column);
        let better = |a: &usize, b: &usize| {
            shared[*b].cmp(&shared[*a]).then(distance(*a).total_cmp(&distance(*b)))
        };
        (0..parents.pools()).min_by(better).unwrap_or(0) as u32
    };
    pools.iter().map(of_pool).collect()
}
