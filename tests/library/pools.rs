//! Pools against closed forms.

use burn::tensor::{Device, Tensor};
use oscillon::{Backend, Energy, Judge, PoolGroup, Positions, Sampler, Topology};

use super::*;

#[test]
fn a_tree_of_pools_has_the_energy_of_its_states_summed_one_by_one() {
    let pool = |site: u32| PoolGroup::new(&[vec![site]], 2).unwrap();
    let groups = vec![pool(0), pool(1).linked_to(0, vec![0]), pool(2).linked_to(1, vec![0])];
    let topology = Topology::from_edges(3, Vec::new()).unwrap().with_pools(groups).unwrap();
    let (wires, links) =
        ([[0.5, -1.0], [0.3, 0.9], [-0.7, 0.2]], [[0.4, -0.6, 1.1, 0.0], [-1.0, 0.5, 0.2, 0.8]]);
    let mut arrays = Vec::new();
    for (group, own_wires) in wires.iter().enumerate() {
        let mut put = |part: &str, values: &[f32]| {
            arrays.push((format!("pool{group}_{part}"), values.to_vec()))
        };
        put("wires", own_wires);
        put("level", &[0.2, -0.1]);
        put("bias", &[0.0, 0.3]);
        [("gain", 1.5), ("threshold", 2.0), ("weight", 0.25)]
            .into_iter()
            .for_each(|(part, value)| put(part, &[value]));
        links.get(group.wrapping_sub(1)).into_iter().for_each(|links| put("links", links));
    }
    let x = [0.8f32, -0.4, 1.2];
    let input = |group: usize, unit: usize| 1.5 * wires[group][unit] * x[group] + [0.4, 0.1][unit];
    let of_state = |state: usize| {
        let [a, b, c] = [state & 1, state >> 1 & 1, state >> 2];
        (input(0, a) + input(1, b) + input(2, c) + links[0][2 * b + a] + links[1][2 * c + b]).exp()
    };
    let at = Positions::new(Tensor::from_floats(x.map(|x| [x]), &Device::flex()));
    let energy = Energy::from_arrays(topology, arrays).unwrap().energy(&at).into_scalar::<f32>();
    assert_near(energy.into(), (-0.25 * (0..8).map(of_state).sum::<f32>().ln()).into(), 1e-6);
}

/// Two units on wires of ±w give Ê = −log cosh(w · x), up to a constant.
#[test]
fn a_pools_laplacian_is_the_closed_forms() {
    let pools = vec![PoolGroup::new(&[vec![0, 1]], 2).unwrap()];
    let topology = Topology::from_edges(2, Vec::new()).unwrap().with_pools(pools).unwrap();
    let arrays = [
        ("pool0_wires", vec![1.0, 2.0, -1.0, -2.0]),
        ("pool0_gain", vec![1.0]),
        ("pool0_weight", vec![1.0]),
    ];
    let at = Positions::new(Tensor::from_floats([[0.5], [0.1]], &Device::flex()));
    let laplacian = Energy::from_arrays(topology, arrays).unwrap().laplacian(&at);
    assert_near(laplacian.into_scalar::<f32>().into(), -5.0 / 0.7f64.cosh().powi(2), 1e-5);
}

/// One pool can hold a mixture's score exactly, which the paper's polynomial cannot.
fn mixture(changes: &str) -> Config {
    let pools =
        "train.estimator=denoising network.topology=none pools.groups=[{units=4}] pools.finest=0.1";
    let process = "process.earliest=0.002 process.slices=24 process.spacing=2";
    config(
        "mixture",
        &format!("{process} {pools} train.steps=800 train.batch=256 train.rate=0.03 {changes}"),
    )
}

fn distance(config: &Config, protocol: &Protocol) -> f64 {
    let samples = Sampler::new(protocol).device(config).draw(8000).unwrap();
    Judge::new(config).unwrap().report(protocol, &samples).unwrap().figure("ks/0").unwrap()
}

#[test]
fn one_pool_learns_the_mixture_by_either_form_of_the_rule_and_beside_couplings() {
    for changes in [
        "",
        "pools.nudge=0.1 train.measure=full",
        "network.topology=complete pools.coupling_steps=60",
    ] {
        let config = mixture(&format!("train.steps=3000 {changes}"));
        let protocol = trained(Training::new(config.clone()));
        let distance = distance(&config, &protocol);
        assert!(distance < 0.045, "{changes}: {distance}");
        assert_eq!(protocol.describe().drive_lines == 5, protocol.topology().edges().is_empty());
    }
}

#[test]
fn slow_hidden_units_do_no_harm_until_they_are_as_slow_as_the_run() {
    let protocol = trained(Training::new(mixture("")));
    let [instant, quick, slow] = [0.0, 1e-4, 20.0]
        .map(|lag| distance(&mixture(&format!("device.hidden_lag={lag}")), &protocol));
    assert!((quick - instant).abs() < 0.005 && slow > instant + 0.1, "{instant} {quick} {slow}");
    let energetics = Sampler::new(&protocol).energetics(200).unwrap();
    assert_near(energetics.residual, 0.0, 0.02 * energetics.work.abs().max(5.0));
}

#[test]
fn learning_in_place_undoes_the_mismatch_of_the_wires() {
    let flawed = mixture("pools.nudge=0.1 device.wire_mismatch=0.3");
    let copied = distance(&flawed, &trained(Training::new(mixture(""))));
    let in_place = distance(&flawed, &trained(Training::new(flawed.clone())));
    assert!(in_place < 0.5 * copied, "{in_place} {copied}");
}

fn check_training(changes: &str, backend: Backend) {
    let short = "train.steps=12 train.batch=32 process.slices=4 pools.groups=[{units=3},{size=1,units=2,parent=0}]";
    let ours =
        numbers(&trained(Training::new(mixture(&format!("{short} {changes}"))).backend(backend)));
    for (ours, flex) in ours.into_iter().zip(numbers(&trained(Training::new(mixture(short))))) {
        assert_near(ours.into(), flex.into(), 0.02 * f64::from(flex.abs()).max(1.0));
    }
}

#[test]
fn autodiff_trains_the_same_pools() {
    check_training("train.rule=autodiff", Backend::Flex);
    #[cfg(feature = "ndarray")]
    check_training("", Backend::Ndarray);
}

#[cfg(feature = "wgpu")]
#[test]
#[ignore = "needs a Vulkan driver"]
fn wgpu_trains_the_same_pools() {
    check_training("", Backend::Wgpu);
}
