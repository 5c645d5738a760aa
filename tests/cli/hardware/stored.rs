//! A release whose flaws acted on Ê itself trained these files on a chip, at a duration of 20.

use super::*;

#[test]
fn a_model_from_an_earlier_simulated_chip_samples_and_resumes_as_it_did() {
    let desk = Desk::new();
    std::fs::create_dir_all(desk.path("chip/checkpoints")).unwrap();
    for name in "chip.safetensors chip-samples.npy chip/config.toml chip/run.json chip/loss.csv \
        chip/checkpoints/slice-0000.bpk chip/checkpoints/slice-0001.bpk"
        .split_whitespace()
    {
        desk.write(name, std::fs::read(repository("tests/fixtures/format-5").join(name)).unwrap());
    }
    let flaws = "gain_mismatch=0.2 offset_mismatch=0.2 range=6 bits=6 force_noise=0.3";
    let flaws = String::from_iter(flaws.split(' ').map(|flaw| format!(" --set device.{flaw}")));
    desk.ok(&format!(
        "train mixture {SHORT} --set process.duration=20 {flaws} --out chip --resume"
    ));
    for model in ["chip.safetensors", "chip", "chip/protocol.safetensors"] {
        desk.ok(&format!("sample {model} -n 8 --steps 1000 --out now.npy"));
        let [now, then] = ["now.npy", "chip-samples.npy"].map(|file| desk.rows(file).concat());
        assert!(
            now.iter().zip(&then).all(|(a, b)| (a - b).abs() < 0.01),
            "{model}: {now:?} {then:?}"
        );
    }
}
