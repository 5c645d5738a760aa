//! The simulator, the drive export and both netlists have the same knobs.

use std::collections::BTreeMap;

use oscillon::{Circuit, Config, Formula, Netlist, Sampler, Training};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::*;

/// Each knob's or line's values in E, in the order of the run.
type Signals = BTreeMap<String, Vec<f64>>;

const SLICES: usize = 6;
/// A run takes one line of each list.
const CHOICES: [&[&str]; 6] = [
    &["process.duration = 5", "process.duration = 2.5", "process.duration = 20"],
    &[
        "",
        "device = { range = 8, bits = 4 }",
        "device = { range = 2.5, bits = 7 }",
        "device.range = 3",
    ],
    &["", "knobs.alpha.slew = 0.4", "knobs.alpha = { min = -2, max = 2.9, slew = 2, lines = 2 }"],
    &[
        "",
        "knobs.gamma = { min = 0.1, max = 0.5, lines = 1 }",
        "knobs.gamma = { min = 0.1, max = 0.5, lines = 2 }",
        "knobs.gamma.absent = true",
    ],
    &[
        "",
        "knobs.kappa = { min = -1.1, max = 0.7 }",
        "knobs.kappa.lines = 0",
        "knobs.kappa = { max = 0, slew = 0.3, lines = 4 }",
    ],
    &["", "terms.t = { on = 'couplings', energy = 'g * log(cosh(x - y)) + (x * y)^2 / 10' }"],
];

/// The same with limits that differ from knob to knob.
const LISTS: [&[&str]; 6] = [
    CHOICES[0],
    CHOICES[1],
    &[
        "knobs.alpha = { slew = [0.4, 0.1, 2], max = 3 }",
        "knobs.alpha = { min = [-2, -0.5, -1], max = [2.9, 1.3, 0.8], slew = [2, 0.4, 1], lines = 2 }",
        "knobs.alpha = { min = 0, max = [2.9, 1.3, 0.8], lines = 2 }",
    ],
    &[
        "knobs.gamma = { min = [0.1, 0.6, 0.2], max = [0.5, 0.9, 0.3] }",
        "knobs.beta = { min = [0.5, 3, -1], max = [1, 4, -0.5], lines = 0 }",
    ],
    &[
        "knobs.kappa = { min = [-1.1, -0.1, 0.2], max = 0.7 }",
        "knobs.kappa = { min = [-0.4, -0.1, -0.05], max = 0, slew = [0.3, 0.1, 0.02], lines = 2 }",
    ],
    CHOICES[5],
];

/// The exported lines, and the knobs that are mixed from them.
fn exported(desk: &Desk) -> Signals {
    let (lines, mut knobs) = (desk.columns("drive.csv"), Signals::new());
    let mixes = std::fs::read_to_string(desk.path("drive.mix.csv")).unwrap_or_default();
    for row in mixes.lines().skip(1) {
        let [knob, line, weight] = Vec::from_iter(row.split(','))[..] else { panic!("{row}") };
        for (tick, sum) in
            knobs.entry(knob.into()).or_insert(vec![0.0; SLICES]).iter_mut().enumerate()
        {
            *sum += weight.parse::<f64>().unwrap() * lines.get(line).map_or(1.0, |all| all[tick]);
        }
    }
    knobs.into_iter().chain(lines).collect()
}

/// The signals of a deck's drive sources, by their names in the export.
fn sources(deck: &str) -> Signals {
    let (mut volts, mut signals) = (1.0, Signals::new());
    for line in deck.lines() {
        if let Some(scale) = line.strip_suffix(" V per unit") {
            volts = scale.rsplit(' ').next().unwrap().parse().unwrap();
        } else if line.starts_with("Vd") {
            let words = Vec::from_iter(line.split([' ', '(', ')']).filter(|word| !word.is_empty()));
            let levels = match words[3..] {
                [level] => vec![level; SLICES],
                _ => words[5..].iter().step_by(2).copied().collect(),
            };
            let values = levels.iter().map(|level| level.parse::<f64>().unwrap() / volts);
            signals.insert(words[1].split_once('_').unwrap().1.to_owned(), values.collect());
        }
    }
    signals
}

fn of_kind<'a>(
    signals: &'a Signals,
    kind: &'a str,
) -> impl Iterator<Item = (&'a String, &'a Vec<f64>)> {
    signals.iter().filter(move |(name, _)| *name == kind || name.starts_with(&format!("{kind}_")))
}

/// The model whose ideal run has exactly these signals.
fn driven_by(model: &Protocol, signals: &Signals) -> Protocol {
    let eta = model.duration() / 5.0;
    let slice = |tick: usize| {
        let arrays = model.topology().parameters().iter().map(|parameter| {
            let knobs =
                of_kind(signals, parameter.name()).filter(|(name, _)| !name.contains("line"));
            let bare = if parameter.name() == "alpha" { 1.0 / eta } else { 0.0 };
            let learned =
                knobs.map(|(_, values)| ((values[tick] + bare) / (1.0 + 1.0 / eta)) as f32);
            (parameter.name(), Vec::from_iter(learned))
        });
        Energy::from_arrays(model.topology().clone(), arrays.filter(|(_, all)| !all.is_empty()))
            .unwrap()
    };
    model
        .with_slices((0..SLICES).rev().map(slice).collect())
        .unwrap()
        .for_device(&Config::default())
}

#[test]
fn random_configs_have_the_same_knobs_everywhere_and_keep_their_limits() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    for choices in [[CHOICES; 24].as_slice(), &[LISTS; 8]].concat() {
        let keys = choices.map(|lines| *lines.choose(&mut rng).unwrap()).join("\n");
        let text = format!(
            "{keys}\nprocess.slices = {SLICES}\ntrain = {{ steps = 25, batch = 64 }}\ncircuit.knob_range = 1000\ndata.means = [[-0.7, 0.7, 0.3], [0.7, -0.7, 0]]"
        );
        let (desk, config) = (Desk::new(), Config::parse(&text).unwrap());
        let model = Training::new(config.clone()).run(desk.path("run")).unwrap();
        let span = model.duration() / (SLICES - 1) as f64;
        model.export_drive(desk.path("drive.csv"), span.recip(), None).unwrap();
        let drives = exported(&desk);

        let stated: toml::Table = text.parse().unwrap();
        for (kind, limits) in
            stated.get("knobs").and_then(toml::Value::as_table).into_iter().flatten()
        {
            let limit = |key: &str, otherwise: f64| match limits.get(key).cloned() {
                Some(list @ toml::Value::Array(_)) => list.try_into().unwrap(),
                one => [one.map_or(otherwise, |value| value.try_into().unwrap()); 3],
            };
            let [min, max, slew] = [limit("min", -1e9), limit("max", 1e9), limit("slew", 1e9)];
            let each = [0, 1, 2].map(|knob| [min[knob], max[knob], slew[knob]]);
            let loosest =
                each.into_iter().reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1]), a[2].max(b[2])]);
            let (lines, knobs): (Vec<_>, Vec<_>) =
                of_kind(&drives, kind).partition(|(name, _)| name.contains("line"));
            // The lines themselves keep only limits that lie on one side of zero.
            let of_lines = loosest.filter(|[min, max, _]| min * max >= 0.0);
            let lines = lines.into_iter().filter_map(|line| Some((line, of_lines?)));
            for ((name, values), [min, max, slew]) in knobs.into_iter().zip(each).chain(lines) {
                let is_within =
                    values.iter().all(|value| (min - 1e-5..=max + 1e-5).contains(value));
                let is_slow =
                    values.windows(2).all(|ends| (ends[1] - ends[0]).abs() <= slew * span + 1e-5);
                assert!(is_within && is_slow, "{name}: {values:?} with\n{keys}");
            }
        }
        for netlist in [Netlist::Ideal, Netlist::Parts] {
            Circuit::new(&config, netlist).write(&model, desk.path("net.cir"), 1, 0, None).unwrap();
            let sources = sources(&desk.text("net.cir"));
            assert!(sources.len() > 10);
            for (name, built) in &sources {
                let knobs = Vec::from_iter(
                    of_kind(&drives, name)
                        .filter(|(other, _)| *other == name || !other.contains("line")),
                );
                let agrees = |(_, values): &(_, &Vec<f64>)| {
                    values.iter().zip(built).all(|(a, b)| (a - b).abs() < 1e-4 * (1.0 + a.abs()))
                };
                assert!(
                    !knobs.is_empty() && knobs.iter().all(agrees),
                    "{netlist:?} {name}: {built:?} {knobs:?} with\n{keys}"
                );
            }
        }
        let [simulated, driven] = [&model, &driven_by(&model, &drives)].map(|protocol| {
            let samples = Sampler::new(protocol).steps(4000).draw(4).unwrap();
            Vec::from_iter(samples.rows().flatten().copied())
        });
        assert!(
            simulated.iter().zip(&driven).all(|(a, b)| (a - b).abs() < 0.01),
            "{simulated:?} {driven:?} with\n{keys}"
        );
    }
}

/// A protocol file with other metadata, or with another name for a tensor.
fn rewritten(file: &[u8], change: impl FnOnce(&mut Value)) -> Vec<u8> {
    let (length, rest) = file.split_first_chunk().unwrap();
    let (header, tensors) = rest.split_at(u64::from_le_bytes(*length) as usize);
    let mut header = serde_json::from_slice(header).unwrap();
    change(&mut header);
    let header = header.to_string();
    [&(header.len() as u64).to_le_bytes(), header.as_bytes(), tensors].concat()
}

fn save_trap(
    desk: &Desk,
    network: Topology,
    arrays: &[(&str, Vec<f32>)],
    metadata: &[(&str, &str)],
) {
    let trap = Energy::from_arrays(network, arrays.to_vec()).unwrap();
    desk.save("trap.safetensors", 0.1, 2.0, [trap.clone(), trap]);
    let changed = rewritten(&desk.read("trap.safetensors"), |header| {
        metadata.iter().for_each(|(key, value)| header["__metadata__"][key] = (*value).into());
    });
    desk.write("trap.safetensors", changed);
}

#[test]
#[ignore = "needs ngspice"]
fn a_clamp_in_the_circuit_has_the_closed_forms_force() {
    let desk = Desk::new();
    desk.write("row.csv", "1.5\n");
    let signal = (1.0 + 0.03f64.powi(2) / 0.1).powf(-0.5);
    let x = signal * 1.5;
    let check = |force: f64| {
        let denoise = "trap.safetensors --noisy row.csv --noise 0.03 --estimate";
        for device in ["", "--ngspice ideal"] {
            let estimate = desk.samples(&format!("{denoise} {device}"))[0][0];
            let expected = (x + (signal * 0.03).powi(2) * force / 0.1) / signal;
            within(&estimate.into(), expected - 5e-4..=expected + 5e-4);
        }
    };
    // At η = 4 this α is 12.25 in E, which keeps the limit. At η = 1 it would be 19.
    let limited = [("stretch", "4"), ("knobs", r#"{"alpha": {"max": 12.3}}"#)];
    save_trap(&desk, Topology::complete(1).unwrap(), &[("alpha", vec![10.0])], &limited);
    check(-10.0 * x);
    // The wall has no knob, and no force between −1 and 1.
    let wall = Formula::on_oscillators("wall", "(abs(x)-1+abs(abs(x)-1))^2").unwrap();
    let walled = Topology::complete(1).unwrap().with_term(std::sync::Arc::new(wall)).unwrap();
    save_trap(&desk, walled, &[("alpha", vec![1.0])], &[]);
    check(-x - 8.0 * (x - 1.0));
}

#[test]
fn a_file_with_a_misspelt_limit_or_a_wrong_mix_is_refused() {
    let desk = Desk::new();
    let misspelt = [("knobs", r#"{"alhpa": {"max": 1}}"#)];
    save_trap(&desk, Topology::complete(1).unwrap(), &[("alpha", vec![1.0])], &misspelt);
    desk.fails("inspect trap.safetensors", 1, "no knob `alhpa`");
    desk.ok(&format!("train mixture --out run {SHORT} --set knobs.f_ext.lines=1"));
    for (name, expected) in
        [("mix.alpha", "no mix of the 1 lines of `mix.alpha`"), ("mix.alhpa", "belongs to no knob")]
    {
        let moved = rewritten(&desk.read("run/protocol.safetensors"), |header| {
            header[name] = header.as_object_mut().unwrap().remove("mix.f_ext").unwrap();
        });
        desk.write("moved.safetensors", moved);
        desk.fails("inspect moved.safetensors", 1, expected);
    }
}

#[test]
fn an_export_has_distinct_columns_and_leaves_only_its_own_files() {
    let desk = Desk::new();
    let terms = r#"--set 'terms.a={on="couplings",energy="j*x*y"}' --set 'terms.b={on="oscillators",energy="j_0*x^3+kappa_line*x^5"}'"#;
    desk.ok(&format!("train mixture --out run {SHORT} {terms} --set knobs.kappa.lines=1"));
    desk.ok("export run --out drive.csv");
    let (text, columns) = (desk.text("drive.csv"), desk.columns("drive.csv"));
    assert_eq!(text.lines().next().unwrap().split(',').count(), columns.len());
    assert!(
        ["j_0_1", "j_0.1", "kappa_line_0", "kappa_line.0"]
            .iter()
            .all(|name| columns.contains_key(*name))
    );

    desk.ok("export run --out drive.cir --netlist parts");
    desk.write("drive.wires.csv", "my own notes on the wiring, which are no export of any model");
    desk.ok("export optimum.safetensors --out drive.csv");
    desk.ok("export optimum.safetensors --out drive.cir");
    let left =
        ["mix", "parts", "wires"].map(|name| desk.path(&format!("drive.{name}.csv")).exists());
    assert_eq!(left, [false, false, true]);
}

#[test]
fn a_long_drive_has_a_row_for_each_slice_unless_a_rate_is_given() {
    let desk = Desk::new();
    let model = Protocol::load(desk.path("optimum.safetensors")).unwrap();
    desk.ok("export optimum.safetensors --out long.csv --duration 8000");
    let drive = desk.columns("long.csv");
    assert_eq!(drive["time"].len(), model.slices().len());
    for (row, (slice, time)) in model.slices().iter().zip(model.times()).rev().enumerate() {
        let kappa = f64::from(slice.values()["kappa"].clone().into_scalar::<f32>());
        assert!((drive["kappa_0_1"][row] - kappa * (1.0 + 5.0 / 8000.0)).abs() < 1e-5);
        assert!((drive["time"][row] - (5.0 - time) * 1600.0).abs() < 1e-6);
    }
    desk.ok("export optimum.safetensors --out even.csv --duration 8000 --rate 0.1");
    assert_eq!(desk.columns("even.csv")["time"].len(), 801);
}

#[test]
fn more_hops_than_can_be_simulated_are_refused() {
    let desk = Desk::new();
    desk.ok(&format!("train {POOLS} --out run --set 'pools.groups=[{{units=2}}]' --set pools.thermal=true --set process.duration=60 --set train.steps=2"));
    desk.fails("energetics run -n 2 --set device.hop_rate=1e6", 1, "a run has 6.0e7");
    let watched = "--set pools.nudge=0.4 --set device.hop_rate=1e6 --set device.clamp_time=1000";
    desk.fails(&format!("train run/config.toml --out watched {watched}"), 1, "device.clamp_time");
}
