//! A setting is obeyed, refused or named as idle, whatever else is set.

use oscillon::{FailureKind, Sampler};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::*;

/// A change to each key that needs no file.
const CHANGES: &str = "data.holdout=10 data.limit=300 data.amplitude=0.5 data.digits=[3] data.side=5 \
    data.binary=false data.weights=[1,1] data.means=[[0.5,0],[0,0.9]] data.variances=[0.05] \
    data.columns=[1] data.label=2 data.header=present data.decimal=. data.encoding=utf-8 data.array=x \
    network.topology=none network.topology=grid network.range=1 network.degree=3 network.edges=[[0,1]] \
    network.latent=1 network.modes=2 network.mode_offsets=[\"beta\"] \
    pools.nudge=0.2 pools.wire_rate=0 pools.link_rate=0.5 pools.drive_rate=1 pools.emphasis=0.2 \
    pools.finest=1 pools.betas=[0.5,0.5] pools.coupling_steps=3 \
    process.kT=0.2 process.tau=3 process.slices=4 process.spacing=2 process.earliest=0.1 \
    train.rule=cd1 train.rule=autodiff train.rule=exact train.steps=7 train.batch=24 train.seed=1 \
    train.direction=backward train.measure=full train.delta=0.002 train.repeats=2 train.paired=true \
    train.rate=0.03 train.scaled=true train.rescale=true train.weight_decay=0.1 train.confinement=3 \
    train.relative_rates.alpha=0 train.relative_rates.kappa=0.5 train.relative_rates.mode_alpha=0 \
    train.start.beta=0.5 \
    device.seed=1 device.gain_mismatch=0.1 device.offset_mismatch=0.05 device.range=0.9 device.bits=4 \
    device.ranges.alpha=0.5 device.force_noise=0.5 device.position_noise=0.1 device.dead_couplings=1 \
    device.temperature_error=0.3 device.lag=0.3 device.wire_bits=3 device.wire_mismatch=0.2 device.hidden_lag=0.3 \
    device.cold_ending=0.5 device.hop_rate=30 device.clamp_time=0.2 pools.thermal=true pools.link_limit=0.05";

const PLAIN: &str = "process.slices=3 process.earliest=0.05 train.steps=5 train.batch=16";
const POOLS: &str = "train.estimator=denoising pools.coupling_steps=2 pools.groups=[{units=3},{size=1,units=2,parent=0}]";

/// What a run gives, with its idle keys. `None` if it is refused.
fn outcome(base: &str, changes: &[&str]) -> Option<(Vec<f32>, Vec<String>)> {
    let run = || {
        let mut config = config("mixture", base);
        for (key, value) in changes.iter().map(|change| change.split_once('=').unwrap()) {
            config = config.with(key, value)?;
        }
        let protocol = Training::new(config.clone()).run(tempfile::tempdir()?.path())?;
        let samples = Sampler::new(&protocol).draw(3)?;
        let idle = config.idle_keys().into_iter().map(|(key, _)| key).collect();
        oscillon::Result::<_>::Ok((
            [numbers(&protocol), samples.rows().flatten().copied().collect()].concat(),
            idle,
        ))
    };
    run()
        .inspect_err(|error| assert!(FailureKind::of(error).is_some(), "{changes:?}: {error:#}"))
        .ok()
}

#[test]
fn of_two_changed_keys_each_is_obeyed_refused_or_named() {
    let (changes, mut rng) =
        (Vec::from_iter(CHANGES.split_whitespace()), Xoshiro256PlusPlus::seed_from_u64(0));
    let rounds =
        std::env::var("OSCILLON_SETTING_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap());
    let (mut obeyed, mut ignored) = (0, Vec::new());
    for base in [PLAIN.to_owned(), format!("{PLAIN} {POOLS}")] {
        for &first in changes.iter().cycle().take(rounds * changes.len()) {
            let second = *changes.choose(&mut rng).unwrap();
            let key = |change: &'static str| change.split_once('=').unwrap().0;
            let Some((both, idle)) =
                outcome(&base, &[first, second]).filter(|_| key(first) != key(second))
            else {
                continue;
            };
            for (change, other) in [(first, second), (second, first)] {
                let is_named = idle.iter().any(|idle| idle == key(change));
                let is_obeyed = outcome(&base, &[other]).is_none_or(|(alone, _)| alone != both);
                obeyed += usize::from(is_obeyed);
                if is_named == is_obeyed {
                    ignored.push(format!(
                        "{change} beside {other}: named {is_named}, pools {}",
                        base != PLAIN
                    ));
                }
            }
        }
    }
    assert!(obeyed > 80 && ignored.is_empty(), "{obeyed} obeyed; {ignored:#?}");
}
