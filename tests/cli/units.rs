//! A bench in SI units.

use oscillon::{Config, Protocol, Sampler};

use super::*;

const UNITS: &str = "[units]\nlength = 5e-9\ntemperature = 77\nfriction = 6.3e-11\n";
const LENGTH: f64 = 5e-9;
const FRICTION: f64 = 6.3e-11;
/// At the default kT of 0.1.
const ENERGY: f64 = 1.380_649e-23 * 77.0 / 0.1;
const FORCE: f64 = ENERGY / LENGTH;
const STIFFNESS: f64 = FORCE / LENGTH;
const TIME: f64 = FRICTION / STIFFNESS;
const MASS: f64 = FRICTION * TIME;

/// The SI unit of a knob, or of a column of the drive.
fn unit_of(name: &str) -> (f64, &'static str) {
    match name.split(['_', ' ']).next().unwrap() {
        "time" => (TIME, "s"),
        "alpha" | "kappa" => (STIFFNESS, "N/m"),
        "beta" | "lambda" => (STIFFNESS / LENGTH.powi(2), "N/m^3"),
        "gamma" => (STIFFNESS / LENGTH.powi(4), "N/m^5"),
        "chi" | "omega" => (STIFFNESS / LENGTH, "N/m^2"),
        "f" => (FORCE, "N"),
        "g" => (ENERGY, "J"),
        _ => (1.0, ""),
    }
}

/// One bench with a quantity of every dimension, in SI or in the network's own units.
fn bench(is_si: bool) -> String {
    let typed = |value: f64, unit: f64| format!("{:e}", if is_si { value * unit } else { value });
    let knob = |name: &str, value: f64| typed(value, unit_of(name).0);
    let each = |values: [f64; 2], unit: f64| values.map(|value| typed(value, unit)).join(", ");
    let keys = [
        format!("process = {{ slices = 4, duration = {} }}", typed(20.0, TIME)),
        format!("train = {{ steps = 30, batch = 64, start.beta = {} }}", knob("beta", 0.5)),
        "terms.soft = { on = \"couplings\", energy = \"g * log(cosh(w * (x - y)))\" }".to_owned(),
        format!("device.mass = [{}]", each([0.1, 0.15], MASS)),
        format!("device.friction = [{}]", each([1.0, 1.25], FRICTION)),
        format!("device.lag = {}", typed(0.05, TIME)),
        format!("device.force_noise = {}", typed(0.01, FORCE)),
        format!("device.position_noise = {}", typed(0.02, LENGTH)),
        format!("device.ranges.chi = {}", knob("chi", 0.05)),
        format!("device.offsets.f_ext = [{}]", each([0.1, -0.05], FORCE)),
        "device.gains.kappa = 1.1".to_owned(),
        format!("knobs.alpha.min = [{}]", each([-1.0, -0.5], STIFFNESS)),
        format!("knobs.beta.slew = {}", typed(0.02, unit_of("beta").0 / TIME)),
        format!("knobs.gamma.max = {}", knob("gamma", 0.75)),
        format!("knobs.kappa = {{ start = {}, lines = 1 }}", knob("kappa", 0.25)),
        "knobs.lambda.lines = 0".to_owned(),
        format!("knobs.g.max = {}", knob("g", 0.01)),
        format!("knobs.w = {{ max = 1.1, slew = {} }}", typed(0.01, 1.0 / TIME)),
    ];
    format!("{}\n{}", keys.join("\n"), if is_si { UNITS } else { "" })
}

/// With the bench trained twice, as `si` and as `own`.
fn with_both() -> Desk {
    let desk = Desk::new();
    for (name, is_si) in [("si", true), ("own", false)] {
        desk.write(&format!("{name}.toml"), bench(is_si));
        desk.ok(&format!("train {name}.toml --out {name}"));
    }
    desk
}

#[track_caller]
fn assert_close(value: f64, expected: f64) {
    assert!((value - expected).abs() <= 2e-6 * expected.abs(), "{value:e} is not {expected:e}");
}

fn cells(desk: &Desk, file: &str) -> Vec<Vec<String>> {
    desk.text(file).lines().map(|line| line.split(',').map(str::to_owned).collect()).collect()
}

#[test]
fn a_bench_in_si_gives_the_samples_of_the_same_bench_in_our_units() {
    let desk = with_both();
    desk.ok("export si --out si.safetensors");
    let draw = |arguments: &str| {
        desk.ok(&format!("sample {arguments} -n 20 --out x.npy"));
        desk.rows("x.npy")
    };
    let plain = draw("own");
    assert_eq!(draw("si"), plain);
    assert_eq!(draw("si.safetensors"), plain);
    let changed = draw("own --duration 30 --set device.mass=0.3");
    let in_si = format!("--duration {:e} --set device.mass={:e}", 30.0 * TIME, 0.3 * MASS);
    assert_eq!(draw(&format!("si.safetensors {in_si}")), changed);
    assert_ne!(changed, plain);

    // Another config's kilograms are kilograms, whatever its own units are.
    let other = UNITS.replace("5e-9", "2e-9");
    let device = format!("[device]\nmass = {:e}\nfriction = {FRICTION:e}\n", 0.3 * MASS);
    desk.write("other.toml", format!("{other}{device}"));
    desk.write("pure.toml", "device.mass = 0.3");
    let expected = draw("own --device pure.toml");
    assert_eq!(draw("si --device other.toml"), expected);
    desk.fails("sample si -n 1 --device pure.toml --out x.npy", 1, "device.mass without [units]");
    let [si, own] = ["si", "own"].map(|run| Protocol::load(desk.path(run)).unwrap());
    let in_rust = Sampler::new(&si).device(&Config::load(desk.path("other.toml")).unwrap());
    assert_eq!(Vec::from_iter(in_rust.draw(20).unwrap().rows()), expected);
    assert_eq!((si.duration(), own.time_unit()), (own.duration(), None));
    assert_close(si.time_unit().unwrap(), TIME);
}

#[test]
fn its_drives_and_reports_are_those_in_our_units_once_converted() {
    let desk = with_both();
    desk.ok("export own --out own.csv --rate 2");
    desk.ok(&format!("export si --out si.csv --rate {:e}", 2.0 / TIME));
    let number = |cell: &String| cell.parse::<f64>().unwrap();
    let [own, si] = ["own.csv", "si.csv"].map(|file| cells(&desk, file));
    assert_eq!((own.len(), si.len()), (42, 42));
    for (column, name) in own[0].iter().enumerate() {
        let (size, symbol) = unit_of(name);
        assert_eq!(si[0][column], format!("{name} [{symbol}]").replace(" []", ""));
        for (si, own) in si.iter().zip(&own).skip(1) {
            assert_close(number(&si[column]), number(&own[column]) * size);
        }
    }
    for (si, own) in cells(&desk, "si.knobs.csv").iter().zip(cells(&desk, "own.knobs.csv")).skip(1)
    {
        let (size, symbol) = unit_of(&own[0]);
        assert_eq!(si[4], symbol);
        for (column, size) in [(1, size), (2, size), (3, size / TIME)] {
            assert_close(number(&si[column]), number(&own[column]) * size);
        }
    }
    for (si, own) in cells(&desk, "si.mix.csv").iter().zip(cells(&desk, "own.mix.csv")).skip(1) {
        let (size, symbol) = if own[1] == "constant" { unit_of(&own[0]) } else { (1.0, "") };
        assert_eq!(si[3], symbol);
        assert_close(number(&si[2]), number(&own[2]) * size);
    }

    let real = |value: &Value| value.as_f64().unwrap();
    let [own, si] = ["own", "si"].map(|run| desk.json(&format!("inspect {run}")));
    assert_close(real(&si["duration"]), 20.0 * TIME);
    assert_close(real(&si["bench"]["units"]["kilograms"]), MASS);
    let second = &si["bench"]["resonators"][1];
    let (mass, friction) = (0.15 * MASS, 1.25 * FRICTION);
    assert_close(real(&second["hertz"]), (STIFFNESS / mass).sqrt() / std::f64::consts::TAU);
    assert_close(real(&second["quality_factor"]), (STIFFNESS * mass).sqrt() / friction);
    let alpha = &si["bench"]["knobs"]["alpha"];
    let learned = real(&own["coefficients"]["alpha"]["max"]);
    assert_close(real(&alpha["learned"]["max"]), learned * STIFFNESS);
    // The run takes four times τ.
    assert_close(real(&alpha["physical"]["max"]), (1.25 * learned - 0.25) * STIFFNESS);
    let limits = |about: &Value| about["at_limits"].as_array().unwrap().clone();
    assert!(limits(&own).len() >= 2 && limits(&own).len() == limits(&si).len());
    for (si, own) in limits(&si).iter().zip(limits(&own)) {
        let per = if own["limit"] == "slew" { TIME } else { 1.0 };
        let size = unit_of(own["knob"].as_str().unwrap()).0 / per;
        assert_close(real(&si["value"]), real(&own["value"]) * size);
        assert_close(real(&si["time"]), real(&own["time"]) * TIME);
    }

    let [own, heat] = ["own", "si"].map(|run| desk.json(&format!("energetics {run} -n 8")));
    assert_close(real(&heat["heat_J"]), real(&own["heat_kT"]) * 0.1 * ENERGY);
    assert_close(real(&heat["over_time"][5]["time"]), real(&own["over_time"][5]["time"]) * TIME);
    assert!(si.get("circuit").is_none() && heat.get("bill").is_none() && own["bill"].is_object());
    let text = desk.ok("inspect si") + &desk.ok("energetics si -n 8");
    assert!(text.contains("physical max") && !text.contains("circuit") && !text.contains(" V"));

    for (arguments, expected) in [
        ("inspect si --set circuit.volts=2", "circuit.volts is for a circuit"),
        ("energetics si --ngspice parts", "ngspice is for a circuit"),
        ("energetics si --temperature 300", "units.temperature of 77 K"),
        ("reproduce mixture --out study --set units.length=1", "takes no [units]"),
        ("export si --out x.csv --volts", "in SI already"),
        ("sample si -n 1 --out x.npy --duration 5000", "s, not 5e3 s"),
        ("sample si -n 1 --out x.npy --set device.lag=2", "s, not 2.0 s"),
    ] {
        desk.fails(arguments, 1, expected);
    }
}

#[test]
fn what_was_typed_is_stored_to_the_bit() {
    let desk = Desk::new();
    desk.write("si.toml", bench(true));
    desk.ok("train si.toml --out run");
    let config = Config::parse(&bench(true)).unwrap();
    let typed: toml::Table = bench(true).parse().unwrap();
    for text in [
        config.to_toml(),
        config.with("process.kT", 0.07).unwrap().with("units.length", 3e-9).unwrap().to_toml(),
        desk.text("run/config.toml"),
        Protocol::load(desk.path("run")).unwrap().config().unwrap().to_toml(),
    ] {
        let stored: toml::Table = text.parse().unwrap();
        for (table, key) in [("process", "duration"), ("device", "mass"), ("device", "offsets")] {
            assert_eq!(stored[table][key], typed[table][key]);
        }
        assert_eq!(stored["knobs"]["beta"]["slew"], typed["knobs"]["beta"]["slew"]);
        assert!(!text.contains("0.0000000"), "{text}");
    }
    assert_eq!(Config::parse(&config.to_toml()).unwrap(), config);

    // Through serde a config is in the network's own units, and SI is not taken for those.
    assert_eq!(
        Config::parse(&toml::to_string(&config).unwrap()).unwrap(),
        Config::parse(&bench(false)).unwrap()
    );
    assert!(toml::from_str::<Config>(&config.to_toml()).is_err());

    // Defaults are not SI, so they keep their meaning when units come or change.
    let added = Config::default().with("units", "{length=5e-9, temperature=77, friction=6.3e-11}");
    let added = added.unwrap();
    assert_eq!(added, Config::parse(UNITS).unwrap());
    let shorter = added.with("units.length", 2e-9).unwrap();
    assert_eq!(shorter, Config::parse(&UNITS.replace("5e-9", "2e-9")).unwrap());
    assert_eq!(Config::parse(&shorter.to_toml()).unwrap().idle_keys(), []);

    let protocol = desk.read("run/protocol.safetensors");
    for config in ["si.toml", "run/config.toml"] {
        std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
        desk.ok(&format!("train {config} --out run --resume"));
        assert!(desk.read("run/protocol.safetensors") == protocol);
    }
    desk.fails("train si.toml --out run --resume --set device.lag=1e-9", 1, "is now 1e-9");

    desk.write("plain.toml", UNITS);
    desk.ok(&format!("sweep plain.toml --out grid {SHORT} --duration 1.3e-6"));
    let model = Protocol::load(desk.path("grid/runs/process.duration=1.3e-6,train.seed=0"));
    assert_close(model.unwrap().duration() * TIME, 1.3e-6);
}

#[test]
fn a_value_that_could_be_misread_is_refused_in_the_users_own_units() {
    for (keys, expected) in [
        ("device.mass = 100", "kg, not 100.0 kg"),
        ("device.friction = [6e-11, 1]", "kg/s, not [6e-11, 1.0] kg/s"),
        ("process.duration = 8000", "s, not 8000.0 s"),
        ("knobs.f_ext.max = 30", "knobs.f_ext.max is 30.0 N"),
        ("process.kT = 4e-21", "process.kT is a pure number"),
        ("process.tau = 1e-6", "process.tau is a pure number"),
        ("data.means = [[-5e-9], [5e-9]]", "a position over units.length"),
        ("device.range = 1", "device.range is one number for knobs whose units differ"),
        ("device.bits = 8", "with [units], set all eight device.ranges"),
        ("device.offset_mismatch = 1e-3", "use device.offsets"),
        ("extends = \"mixture-cd1\"", "gives train.delta in the network's own units"),
    ] {
        let error = format!("{:#}", Config::parse(&format!("{keys}\n{UNITS}")).unwrap_err());
        assert!(error.contains(expected), "{keys}: {error}");
    }
    for (from, to, expected) in [
        ("77", "0", "units.temperature must be from"),
        ("5e-9", "nan", "units.length must be from"),
        ("friction", "mass", "unknown field `mass`"),
        ("friction", "#", "missing field `friction`"),
    ] {
        let error = format!("{:#}", Config::parse(&UNITS.replace(from, to)).unwrap_err());
        assert!(error.contains(expected), "{error}");
    }

    // The ends of a quoted range may be typed.
    let config = Config::parse(UNITS).unwrap();
    let error = format!("{:#}", config.with("process.duration", 8000).unwrap_err());
    let ends = Vec::from_iter(error.split(' ').filter(|word| word.parse::<f64>().is_ok()).take(2));
    assert_eq!(ends.len(), 2);
    assert!(ends.iter().all(|end| config.with("process.duration", end).is_ok()), "{error}");
}
