//! Files from a released version, which every later one must open. Never regenerate them.

use super::*;

fn with_stored_runs() -> Desk {
    let desk = Desk::new();
    for folder in ["", "finished", "interrupted", "finished/checkpoints", "interrupted/checkpoints"]
    {
        std::fs::create_dir_all(desk.path(folder)).unwrap();
        for file in
            std::fs::read_dir(repository("tests/fixtures/format-1").join(folder)).unwrap().flatten()
        {
            if file.path().is_file() {
                std::fs::copy(file.path(), desk.path(folder).join(file.file_name())).unwrap();
            }
        }
    }
    desk
}

/// Other processors round differently, so this cannot be exact.
#[track_caller]
fn check_samples(desk: &Desk, model: &str, expected: &str) {
    desk.ok(&format!("sample {model} -n 8 --steps 400 --out now.npy"));
    let (now, then) = (desk.rows("now.npy").concat(), desk.rows(expected).concat());
    assert!(
        now.len() == then.len() && now.iter().zip(&then).all(|(a, b)| (a - b).abs() < 0.01),
        "{now:?} {then:?}"
    );
}

#[test]
fn stored_runs_and_protocols_open_resume_and_sample() {
    let desk = with_stored_runs();
    check_samples(&desk, "finished", "samples.npy");
    check_samples(&desk, "finished/protocol.safetensors", "samples.npy");
    check_samples(&desk, "latent.safetensors", "latent-samples.npy");
    let resume =
        desk.command("train interrupted/config.toml --out interrupted --resume").output().unwrap();
    failed(resume, 0, "resuming after 2 of 4 slices");
    check_samples(&desk, "interrupted", "samples.npy");
}

#[test]
fn a_run_of_a_newer_format_is_refused() {
    let desk = with_stored_runs();
    desk.write(
        "finished/run.json",
        desk.text("finished/run.json").replace("\"version\": 1", "\"version\": 2"),
    );
    desk.fails("inspect finished", 1, "format version 2");
    desk.fails("train finished/config.toml --out finished --resume", 1, "format version 2");
}

/// The config that a release stored for some keys. It has none of the keys that came later.
fn stored_by_release(version: &str, keys: &toml::Value) -> String {
    let config = oscillon::Config::parse(&keys.as_table().unwrap().to_string()).unwrap();
    let config =
        if version == "1" { config } else { config.with("pools.coupling_steps", 250).unwrap() };
    let later = match version {
        "1" => &["readout", "flatten", "valleys", "betas", "flaws_before"][..],
        "2" => &["flatten", "valleys", "betas", "flaws_before"],
        _ => &["flaws_before"],
    };
    let text = config.to_toml();
    let existed = |line: &&str| !later.iter().any(|key| line.starts_with(key));
    text.lines().filter(existed).map(|line| format!("{line}\n")).collect()
}

fn built_in_configs_of_releases() -> toml::Table {
    let text = std::fs::read_to_string(repository("tests/fixtures/built-in-configs.toml"));
    text.unwrap().parse().unwrap()
}

#[test]
fn a_run_of_any_releases_built_in_config_resumes_by_that_name_unless_a_key_is_changed() {
    let desk = with_stored_runs();
    for (version, configs) in built_in_configs_of_releases() {
        for (name, keys) in configs.as_table().unwrap() {
            desk.write("interrupted/config.toml", stored_by_release(&version, keys));
            // The number of devices is checked after the config, and before any data is read.
            let resume = format!("train {name} --out interrupted --resume --devices 63");
            desk.fails(&resume, 1, "a multiple of the number of devices");
            desk.fails(&format!("{resume} --set train.batch=7"), 1, "`train.batch` was");

            let mut changed = keys.clone();
            changed["train"]["steps"] = 77.into();
            desk.write("interrupted/config.toml", stored_by_release(&version, &changed));
            desk.fails(&resume, 1, "`train.steps` was 77");
        }
    }
}

#[test]
fn a_table_run_of_the_first_release_ends_as_it_began_even_after_its_data_has_moved() {
    let desk = Desk::new();
    let mut keys = built_in_configs_of_releases()["1"]["table"].clone();
    keys["train"]["steps"] = 5.into();
    desk.write("first.toml", stored_by_release("1", &keys));
    for file in ["data.csv", "moved.csv"] {
        desk.write(file, "a,b\n1.5,2\n3,4.5\n2,2\n");
    }
    desk.ok("train first.toml --data data.csv --out run");
    let protocol = desk.read("run/protocol.safetensors");
    desk.write("run/config.toml", desk.read("first.toml"));
    let resume = "train table --set train.steps=5 --out run --resume";
    for data in ["--data moved.csv", ""] {
        std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
        desk.ok(&format!("{resume} {data}"));
        assert!(desk.read("run/protocol.safetensors") == protocol);
    }
    desk.fails(&format!("{resume} --set process.spacing=2"), 1, "`process.spacing` was 1.5");
}

#[test]
fn a_run_outlives_a_change_to_its_built_in_config_but_not_to_the_users_keys() {
    let desk = Desk::new();
    desk.write("mine.toml", "extends = \"mixture\"\nprocess.tau = 4.0\n");
    // An earlier release, whose `mixture` had another rate, is imitated by forgetting an override.
    desk.ok(&format!("train mine.toml --out run {SHORT} --set train.rate=0.07"));
    let mut identity: Value = serde_json::from_slice(&desk.read("run/run.json")).unwrap();
    assert_eq!(identity["config"]["built_in"], "mixture");
    let resume = format!("train mine.toml --out run {SHORT} --resume");
    desk.fails(&resume, 1, "`train.rate` was 0.07 and is now 0.1");
    identity["config"]["overrides"].as_object_mut().unwrap().remove("train.rate").unwrap();
    desk.write("run/run.json", identity.to_string());

    let protocol = desk.read("run/protocol.safetensors");
    for file in ["protocol.safetensors", "checkpoints/slice-0003.bpk"] {
        std::fs::remove_file(desk.path("run").join(file)).unwrap();
    }
    failed(desk.command(&resume).output().unwrap(), 0, "keeps its own train.rate");
    assert!(desk.read("run/protocol.safetensors") == protocol);

    desk.fails(&format!("{resume} --set train.rate=0.1"), 1, "`train.rate` was 0.07");
    desk.fails(&format!("{resume} --set knobs.alpha.max=9"), 1, "`knobs.alpha.");
    desk.fails(&resume.replace("mine.toml", "mixture"), 1, "`process.tau` was 4.0");
    desk.write("mine.toml", "extends = \"mixture-cd1\"\nprocess.tau = 4.0\n");
    desk.fails(&resume, 1, "with another config");
}

#[test]
fn a_config_of_a_newer_version_or_an_unknown_parent_is_refused() {
    let desk = Desk::new();
    for (text, expected) in [
        ("version = 99", "has version 99"),
        ("extends = \"mixtrue\"", "extends: `mixtrue`"),
        ("extends = 3", "must name a built-in config"),
        ("extends = \"mixture\"\ntrain.stpes = 3", "did you mean `train.steps`"),
    ] {
        desk.write("mine.toml", text);
        desk.fails("train mine.toml --out run", 1, expected);
    }
}

#[test]
fn init_writes_a_built_in_config_whole_with_its_comments() {
    let desk = Desk::new();
    for file in std::fs::read_dir(repository("configs")).unwrap() {
        let path = file.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        desk.ok(&format!("init {name}"));
        let written = desk.text(&format!("{name}.toml"));
        let source = std::fs::read_to_string(&path).unwrap();
        // With a comment added it is a user's file, which extends its parent key by key.
        let extended = oscillon::Config::parse(&format!("{source}# Mine.")).unwrap();
        assert_eq!(oscillon::Config::parse(&format!("{written}# Mine.")).unwrap(), extended);
        let mut lines = source.lines().filter(|line| !line.starts_with("extends"));
        assert!(
            lines.all(|line| written.contains(line)) && !written.contains("extends ="),
            "{name}"
        );
    }
}

#[test]
fn an_older_run_on_a_flawed_chip_keeps_the_order_of_its_flaws() {
    let desk = Desk::new();
    let chip = "--set process.duration=50 --set device.offset_mismatch=0.1";
    let train = format!("train mixture {SHORT} {chip}");
    desk.ok(&format!("{train} --out now"));
    desk.ok(&format!("{train} --out run --set device.flaws_before_conversion=true"));
    let samples = |run: &str| {
        desk.ok(&format!("sample {run} -n 20 --out samples.npy"));
        desk.rows("samples.npy")
    };
    let expected = samples("run");
    assert!(expected != samples("now"));

    let stored = desk.text("run/config.toml").replace("version = 4\n", "");
    desk.write("run/config.toml", stored.replace("flaws_before_conversion = true\n", ""));
    let mut identity: Value = serde_json::from_slice(&desk.read("run/run.json")).unwrap();
    identity.as_object_mut().unwrap().remove("config").unwrap();
    desk.write("run/run.json", identity.to_string());
    assert!(samples("run") == expected);
    for file in ["protocol.safetensors", "checkpoints/slice-0003.bpk"] {
        std::fs::remove_file(desk.path("run").join(file)).unwrap();
    }
    desk.ok(&format!("{train} --out run --resume"));
    assert!(samples("run") == expected && samples("run/protocol.safetensors") == expected);

    // The same keys in a file of the user's own begin a run of today.
    desk.write("mine.toml", desk.text("run/config.toml"));
    desk.ok("train mine.toml --out mine");
    assert!(samples("mine") == samples("now"));
}
