use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const LONGER: &str = "--set process.slices=8 --set train.steps=40 --set train.batch=64";

#[test]
fn a_hundred_kills_at_random_instants_lose_nothing() {
    let desk = Desk::new();
    let started = Instant::now();
    desk.ok(&format!("train mixture --out whole {LONGER}"));
    let (duration, mut rng) = (started.elapsed(), Xoshiro256PlusPlus::seed_from_u64(0));
    let (mut kills, mut runs) = (0, 0);
    while kills < 100 {
        runs += 1;
        let train = |threads: u32| {
            format!("train mixture --out run{runs} {LONGER} --resume --threads {threads}")
        };
        for _ in 0..3 {
            let mut child = desk.spawn(&train(rng.random_range(1..4)));
            // Cubed, so that some kills come before the first file.
            std::thread::sleep(duration.mul_f64(rng.random::<f64>().powi(3)));
            child.kill().unwrap();
            kills += usize::from(!child.wait().unwrap().success());
        }
        desk.ok(&train(2));
        for file in ["protocol.safetensors", "loss.csv", "samples.png"] {
            assert!(
                desk.read(&format!("run{runs}/{file}")) == desk.read(&format!("whole/{file}")),
                "run {runs}: {file}"
            );
        }
    }
}

#[test]
fn a_run_is_neither_overwritten_nor_resumed_with_another_config() {
    let desk = Desk::new();
    let train = format!("train mixture --out run {SHORT}");
    desk.ok(&train);
    let before = desk.read("run/protocol.safetensors");
    desk.fails(&train, 1, "already holds a run");
    desk.fails(
        &format!("{train} --resume --set process.kT=0.2"),
        1,
        "`process.kT` was 0.1 and is now 0.2",
    );
    desk.ok("train run/config.toml --out run --resume");
    assert!(before == desk.read("run/protocol.safetensors"));
}

#[test]
fn a_damaged_checkpoint_falls_back_to_the_one_before() {
    let desk = Desk::new();
    let train = format!("train mixture --out run {SHORT} --resume");
    desk.ok(&train);
    let (protocol, checkpoint) =
        (desk.read("run/protocol.safetensors"), "run/checkpoints/slice-0002.bpk");
    let cut = |bytes: &mut Vec<u8>| bytes.truncate(100);
    let flip = |bytes: &mut Vec<u8>| *bytes.iter_mut().rfind(|byte| **byte != 0).unwrap() ^= 1;
    for damage in [cut, flip] {
        std::fs::remove_file(desk.path("run/protocol.safetensors")).unwrap();
        let mut bytes = desk.read(checkpoint);
        damage(&mut bytes);
        desk.write(checkpoint, bytes);
        failed(desk.command(&train).output().unwrap(), 0, "slice-0002.bpk is damaged");
        assert!(protocol == desk.read("run/protocol.safetensors"));
    }
}

#[cfg(unix)]
#[test]
fn a_busy_run_keeps_others_out_and_ctrl_c_leaves_it_unfinished() {
    let desk = Desk::new();
    let train = "train mixture --out run --set process.slices=5000 --resume";
    let child = desk.spawn(train);
    desk.wait_for("run/loss.csv");
    desk.fails(train, 1, "another oscillon process");
    nix::sys::signal::kill(
        nix::unistd::Pid::from_raw(child.id().cast_signed()),
        nix::sys::signal::SIGINT,
    )
    .unwrap();
    failed(child.wait_with_output().unwrap(), 130, "--resume");
    desk.fails("sample run -n 1 --out x.npy", 1, "is unfinished");
}
