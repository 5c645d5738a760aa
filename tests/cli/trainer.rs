//! What one trainer for every model allows, and what it keeps of earlier runs.

use super::*;

const POOLS: &str = "mixture --set network.topology=none --set train.estimator=denoising --set process.earliest=0.02 --set 'pools.groups=[{units=6}]' --set train.batch=64 --set train.rate=0.03";
const LINES: &str = "mixture --set process.slices=4 --set train.batch=64 --set knobs.alpha.lines=2 --set knobs.kappa.lines=0";

impl Desk {
    pub(crate) fn knob(&self, model: &str, name: &str) -> Vec<f32> {
        let protocol = oscillon::Protocol::load(self.path(model)).unwrap();
        let values = protocol.slices().iter().map(|slice| slice.values()[name].clone());
        values.flat_map(|values| values.into_data().try_to_vec::<f32>().unwrap()).collect()
    }

    #[track_caller]
    pub(crate) fn assert_alike(&self, models: [&str; 2], names: &[&str], tolerance: f32) {
        for name in names {
            let [ours, theirs] = models.map(|model| self.knob(model, name));
            let near = |(a, b): (&f32, &f32)| (a - b).abs() <= tolerance * b.abs().max(1.0);
            assert!(ours.iter().zip(&theirs).all(near), "{name}: {ours:?} {theirs:?}");
        }
    }

    pub(crate) fn last_loss(&self, log: &str) -> f64 {
        self.text(log).lines().last().unwrap().split(',').nth(1).unwrap().parse().unwrap()
    }

    fn copy_in(&self, from: &Path, to: &str) {
        std::fs::create_dir_all(self.path(to)).unwrap();
        for entry in std::fs::read_dir(from).unwrap().flatten() {
            let name = format!("{to}/{}", entry.file_name().display());
            match entry.path().is_dir() {
                true => self.copy_in(&entry.path(), &name),
                false => self.write(&name, std::fs::read(entry.path()).unwrap()),
            }
        }
    }
}

/// Never regenerate these. `lines` and `springs` are of 391ca5d, with Adam's moments inside the model's record.
#[test]
fn stored_rounds_resume_to_their_stored_protocols() {
    let desk = Desk::new();
    desk.copy_in(&repository("tests/fixtures/rounds"), ".");
    for (run, news) in [
        ("lines", "resuming after 100 of 150 steps of the lines"),
        ("springs", "resuming after 1 of 3 slices"),
        ("together", "resuming after 100 of 150 steps of the pools"),
    ] {
        let told = desk.told(&format!("train {run}/config.toml --out {run} --resume"));
        assert!(told.contains(news) && !told.contains("damaged"), "{told}");
        desk.assert_alike([run, &format!("{run}.safetensors")], &["alpha", "gamma", "kappa"], 2e-3);
    }
}

#[test]
fn springs_beside_pools_cost_their_own_lines_and_no_more() {
    let desk = Desk::new();
    let data = "--set 'data.means=[[1,1,0],[-1,0,1]]' --set train.steps=150";
    let wall = r#"--set 'terms.wall={on="oscillators",energy="h*softplus(x)"}'"#;
    for (run, flags, lines) in [
        ("alone", "", 5),
        ("shared", "--set network.topology=complete --set knobs.kappa.lines=1", 6),
        (
            "chip",
            "--set network.topology=complete --set knobs.kappa.lines=1 --set pools.nudge=0.1 --set device.gain_mismatch=0.1",
            6,
        ),
        ("static", "--set network.topology=complete --set knobs.kappa.lines=0", 5),
        ("each", "--set network.topology=complete", 8),
        ("formula", wall, 8),
    ] {
        desk.ok(&format!("train {POOLS} {data} {flags} --out {run}"));
        assert_eq!(desk.json(&format!("inspect {run}"))["drive_lines"], lines, "{run}");
        assert!(!desk.path(run).join("checkpoints/slice-0000.bpk").exists());
    }
    assert!(desk.knob("shared", "kappa").iter().any(|kappa| kappa.abs() > 0.01));
    let fixed = r#"--set 'terms.wall={on="oscillators",energy="softplus(4*x)"}'"#;
    assert!(
        desk.told(&format!("train {POOLS} {fixed} --out fixed"))
            .contains("to make term `wall` zero")
    );
    within(&desk.ks("fixed"), 0.0..=0.15);
    desk.ok("verify shared");
    desk.ok("verify formula");
}

/// One unit is a round Gaussian, and only a spring can correlate it.
#[test]
fn a_spring_that_learns_with_the_pools_finds_the_correlation() {
    let desk = Desk::new();
    let means = Vec::from_iter((-4..=4).map(|at| format!("[{0},{0}]", 0.1 * f64::from(at))));
    let data = format!(
        "--set 'data.means=[{}]' --set 'data.weights=[1,2,4,6,7,6,4,2,1]' --set 'data.variances=[0.01]'",
        means.join(",")
    );
    let springs = "--set network.topology=complete --set knobs.kappa.lines=1";
    desk.ok(&format!("train {POOLS} {data} {springs} --set 'pools.groups=[{{units=1}}]' --set process.spacing=2 --set process.earliest=0.003 --set pools.finest=0.1 --set train.steps=1000 --out run"));
    // The data has a variance of 0.01 across the diagonal, and 0.0803 along it. 2κ is the difference of the stiffnesses.
    for (slice, &kappa) in desk.knob("run", "kappa").iter().enumerate().take(5).skip(2) {
        let fade = (-2.0 * 5.0 * (slice as f32 / 14.0).powi(2)).exp();
        let [across, along] =
            [0.01, 0.0803].map(|variance| 0.1 / (fade * variance + 0.1 * (1.0 - fade)));
        assert!((2.0 * kappa / (across - along) - 1.0).abs() < 0.1, "{slice}: {kappa}");
    }
}

#[test]
fn pools_and_lines_learn_on_two_devices_what_they_learn_on_one() {
    let desk = Desk::new();
    let springs = format!("{POOLS} --set network.topology=complete --set knobs.kappa.lines=1");
    for (index, config) in [&springs, LINES].into_iter().enumerate() {
        let [one, two] = [1, 2].map(|devices| format!("run{index}-{devices}"));
        desk.ok(&format!("train {config} --set train.steps=110 --out {one}"));
        desk.ok(&format!("train {config} --set train.steps=110 --out {two} --devices 2"));
        desk.assert_alike([&one, &two], &["alpha", "f_ext", "kappa"], 0.01);
    }
}

#[test]
fn one_more_step_makes_no_jump_in_the_loss() {
    let desk = Desk::new();
    let [short, long] = [100, 101].map(|steps| {
        desk.ok(&format!("train {POOLS} --set train.steps={steps} --out run{steps}"));
        desk.last_loss(&format!("run{steps}/pools.csv"))
    });
    assert!((long / short - 1.0).abs() < 0.005, "{short} {long}");
}

#[test]
fn weight_decay_shrinks_couplings_on_shared_lines() {
    let desk = Desk::new();
    desk.ok(&format!("train {LINES} --set train.steps=60 --out start"));
    for lines in [0, 1] {
        // A warm start goes straight to the lines.
        let [free, decayed] = [0.0, 1.0].map(|decay| {
            let flags = format!(
                "--set knobs.kappa.lines={lines} --set train.weight_decay={decay} --from start"
            );
            desk.ok(&format!(
                "train {LINES} --set train.steps=60 {flags} --out run{lines}-{decay}"
            ));
            desk.knob(&format!("run{lines}-{decay}"), "kappa")
                .iter()
                .map(|kappa| kappa.abs())
                .sum::<f32>()
        });
        assert!(decayed < 0.5 * free, "{lines}: {decayed} {free}");
    }
}

#[test]
fn kills_at_random_instants_cost_pools_and_lines_no_bit() {
    use rand::{RngExt, SeedableRng};
    let (desk, mut rng) = (Desk::new(), rand::rngs::Xoshiro256PlusPlus::seed_from_u64(0));
    let together = format!(
        "{POOLS} --set network.topology=complete --set knobs.kappa.lines=1 --set process.slices=4"
    );
    for (config, log) in [(together.as_str(), "pools"), (LINES, "lines")] {
        let train =
            |run: &str| format!("train {config} --set train.steps=330 --out {log}-{run} --resume");
        let started = Instant::now();
        desk.ok(&train("whole"));
        let duration = started.elapsed();
        for run in ["a", "b"] {
            for _ in 0..6 {
                let mut child = desk.spawn(&train(run));
                std::thread::sleep(duration.mul_f64(rng.random_range(0.05..0.4)));
                child.kill().and_then(|()| child.wait()).unwrap();
            }
            assert!(!desk.told(&train(run)).contains("damaged"));
            for file in ["protocol.safetensors", "loss.csv", &format!("{log}.csv"), "curves.csv"] {
                let [ours, whole] =
                    [run, "whole"].map(|run| desk.read(&format!("{log}-{run}/{file}")));
                assert!(ours == whole, "{log} {run}: {file}");
            }
        }
    }
}

#[test]
fn damage_to_adams_state_falls_back_to_the_round_before() {
    let desk = Desk::new();
    let train = format!("train {POOLS} --set train.steps=250 --out run --resume");
    desk.ok(&train);
    let (whole, state) =
        (desk.read("run/protocol.safetensors"), "run/checkpoints/pools-0002.adam.state");
    std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
    let mut bytes = desk.read(state);
    *bytes.iter_mut().nth_back(9).unwrap() ^= 1;
    desk.write(state, bytes);
    assert!(desk.told(&train).contains("resuming after 200 of 250"));
    assert!(whole == desk.read("run/protocol.safetensors"));
    failed(desk.command(&train).env("BURN_DEVICE", "abacus").output().unwrap(), 1, "BURN_DEVICE");
}

#[test]
fn after_a_failed_write_of_the_protocol_only_the_write_is_repeated() {
    let desk = Desk::new();
    let train = format!("train {LINES} --set train.steps=30 --out run --resume");
    desk.ok(&train);
    let files =
        || ["protocol.safetensors", "loss.csv"].map(|file| desk.read(&format!("run/{file}")));
    let whole = files();
    std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
    let told = desk.told(&train);
    assert!(
        told.contains("after 4 of 4 slices") && told.contains("after 30 of 30 steps"),
        "{told}"
    );
    assert!(!told.contains("damaged") && files() == whole);
}
