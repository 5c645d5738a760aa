//! Handing a sweep to Slurm as a job array.

use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use super::Sweep;
use crate::formats::atomic;
use crate::random::fingerprint;

/// Submits the runs and waits for them. `flags` go to each worker, and `options` to sbatch.
pub(crate) fn submit(
    sweep: &Sweep,
    runs: &[usize],
    flags: &[String],
    options: &[String],
) -> Result<()> {
    let folder = sweep.folder.join("slurm");
    atomic::create_folder(&folder)?;
    // Named by its contents, so that jobs still queued keep theirs if the grid is changed.
    let plan = serde_json::to_string_pretty(sweep)?;
    let plan_file = folder.join(format!("plan-{}.json", fingerprint(plan.bytes().map(f32::from))));
    atomic::write(&plan_file, plan)?;
    let script_file = folder.join("job.sh");
    atomic::write(&script_file, script(&std::env::current_exe()?, &plan_file, flags)?)?;

    let mut sbatch = Command::new("sbatch");
    sbatch.args(["--wait", "--parsable", "--requeue", "--job-name=oscillon", "--output=/dev/null"]);
    sbatch.arg(format!("--array={}", ranges(runs))).args(options).arg(&script_file);
    let output = sbatch
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output()
        .context("cannot run sbatch; is Slurm installed here?")?;
    // It also fails if one task does, which the table shows. A job's number means that it was taken.
    ensure!(!output.stdout.is_empty(), "sbatch did not accept the job ({})", output.status);
    Ok(())
}

/// Every word is quoted for the shell. The script opens its own log, because Slurm would expand
/// any % in that path.
fn script(program: &Path, plan: &Path, flags: &[String]) -> Result<String> {
    let quoted = |path: &Path| {
        anyhow::Ok(
            shell_words::quote(
                path.to_str().with_context(|| format!("{path:?} is not valid Unicode"))?,
            )
            .into_owned(),
        )
    };
    let (logs, program, plan) =
        (quoted(&plan.with_file_name("task-"))?, quoted(program)?, quoted(plan)?);
    let flags = shell_words::join(flags);
    Ok(format!(
        "#!/bin/sh\nexec {program} sweep-run {plan} \"$SLURM_ARRAY_TASK_ID\" {flags} >>{logs}\"$SLURM_ARRAY_TASK_ID\".log 2>&1\n"
    ))
}

/// Such as `0-3,7-7`.
fn ranges(runs: &[usize]) -> String {
    let range = |stretch: &[usize]| format!("{}-{}", stretch[0], stretch[stretch.len() - 1]);
    runs.chunk_by(|a, b| a + 1 == *b).map(range).collect::<Vec<_>>().join(",")
}
