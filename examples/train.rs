//! Trains the mixture, checks the local rules at the result, and draws from it.

use oscillon::{Backend, Config, Result, Sampler, Training, verify};

fn main() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let config = Config::load("mixture")?.with("train.seed", 7)?;
    let protocol = Training::new(config).show_progress(true).run(folder.path().join("run"))?;

    let checks = verify(&protocol, Backend::Flex)?;
    println!(
        "{} of {} checks passed",
        checks.iter().filter(|check| check.passed).count(),
        checks.len()
    );

    let samples = Sampler::new(&protocol).draw(10_000)?;
    let minor = samples.rows().filter(|x| x[0] < 0.0).count();
    println!("{minor} of 10000 samples lie in the mode of weight 0.35");
    Ok(())
}
