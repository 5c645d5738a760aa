//! Asks the linker for a smaller binary, in the ways that work on this machine.

use std::env::var;
use std::path::PathBuf;
use std::process::Command;

/// burn's generic code is largely duplicates, and its tables of pointers need many relocations.
const WISHES: [&str; 2] = ["-Wl,--icf=all", "-Wl,-z,pack-relative-relocs"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // A wheel is for other machines, and packed relocations would make it need glibc 2.36.
    let is_wheel = var("CARGO_FEATURE_PYTHON").is_ok();
    if var("HOST") == var("TARGET") && var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        let wishes = WISHES.into_iter().take(if is_wheel { 1 } else { WISHES.len() });
        for wish in wishes.filter(|wish| links_and_runs(wish) == Some(true)) {
            println!("cargo::rustc-link-arg={wish}");
        }
    }
}

fn links_and_runs(argument: &str) -> Option<bool> {
    let program = PathBuf::from(var("OUT_DIR").ok()?).join("probe");
    let source = program.with_extension("rs");
    std::fs::write(&source, "fn main() { println!(); }").ok()?;
    let mut rustc = Command::new(var("RUSTC").ok()?);
    rustc.args(var("CARGO_ENCODED_RUSTFLAGS").ok()?.split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.arg(format!("-Clink-arg={argument}")).arg(&source).arg("-o").arg(&program);
    Some(
        rustc.output().ok()?.status.success()
            && Command::new(&program).output().ok()?.status.success(),
    )
}
