//! Going on from a trained model.

use std::collections::HashMap;

use anyhow::Result;
use burn::tensor::Device;

use super::Trainer;
use crate::ground::progress::notice;
use crate::ground::require;
use crate::ground::transfer::{upload, view};
use crate::model::terms::pools::Part;
use crate::model::{Parameter, Place, Protocol, Role, Topology};

/// Refuses a model that the network cannot start from, and names what is left out of one.
pub(super) fn check(model: &Protocol, topology: &Topology) -> Result<()> {
    let theirs = model.topology();
    let [had, has] = [theirs, topology].map(|own: &Topology| own.oscillators());
    require!(
        Config,
        had == has,
        "the model to start from has {had} oscillators, and this network has {has}"
    );
    require!(
        Config,
        theirs.pools() == topology.pools(),
        "the model to start from has other pools than this network"
    );
    let holds = |parameter: &Parameter, test: fn(f32) -> bool| {
        model
            .slices()
            .iter()
            .all(|slice| view(slice.value(parameter.name())).iter().all(|&value| test(value)))
    };
    for parameter in theirs.parameters() {
        let name = parameter.name();
        let is_scale = matches!(parameter.role, Role::Pool(Part::Gain | Part::Weight));
        require!(
            Config,
            !is_scale || holds(parameter, |value| value > 0.0),
            "training cannot start from a `{name}` that is not above 0"
        );
        if !topology.parameters().iter().any(|own| is_same(own, parameter))
            && !holds(parameter, |value| value == 0.0)
        {
            notice(format!(
                "note: this network has no `{name}`, so that part of the start is left out"
            ));
        }
    }
    let ours: std::collections::HashSet<_> = topology.edges().iter().collect();
    let lost = theirs.edges().iter().filter(|edge| !ours.contains(edge)).count();
    if lost > 0 {
        notice(format!(
            "note: this network lacks {lost} of the start's couplings, which are left out"
        ));
    }
    Ok(())
}

fn is_same(a: &Parameter, b: &Parameter) -> bool {
    a.name() == b.name() && a.place == b.place
}

impl Trainer {
    /// The origin's knobs at this run's times, couplings and modes. What it lacks starts as usual.
    pub(super) fn warm_start(&self) -> Option<Protocol> {
        let (model, usual) = (self.origin.as_ref()?, self.start());
        let (ours, theirs) = (usual.topology(), model.topology());
        let edges: HashMap<&[u32; 2], usize> = theirs.edges().iter().zip(0..).collect();
        let edges = Vec::from_iter(ours.edges().iter().map(|edge| edges.get(edge).copied()));
        // Clusters are found afresh, so each takes the offsets of the nearest old one.
        let nearest = |mode: usize| match self
            .data
            .modes
            .centres
            .as_ref()
            .zip(model.setting().modes.centres.as_ref())
        {
            Some(((new, _), (old, _))) => {
                let distance =
                    |other: &usize| (old.column(*other) - new.column(mode)).norm_squared();
                (0..old.ncols()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
            }
            None => mode % theirs.modes(),
        };
        let modes = Vec::from_iter((0..ours.modes()).map(nearest));
        let at_time = |time: f64| {
            let old = model.energy_at(time);
            usual.mapped(|parameter, usual| {
                if !theirs.parameters().iter().any(|own| is_same(own, parameter)) {
                    return usual;
                }
                let (old, fresh) = (old.value(parameter.name()), view(usual.clone()));
                let known = view(old.clone());
                let values = match parameter.place {
                    Place::Coupling => edges
                        .iter()
                        .zip(fresh.iter())
                        .map(|(edge, &fresh)| edge.map_or(fresh, |edge| known[edge]))
                        .collect(),
                    Place::Mode => known
                        .chunks(theirs.modes())
                        .flat_map(|site| modes.iter().map(|&mode| site[mode]))
                        .collect(),
                    _ => return old,
                };
                upload(values, usual.dims(), &Device::flex())
            })
        };
        Some(Protocol::assemble(
            self.config.process.times().into_iter().map(at_time).collect(),
            self.setting(),
        ))
    }
}
