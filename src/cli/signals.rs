//! Stopping on a signal. Every file is replaced atomically, so stopping at once loses nothing that
//! was finished.

use crate::ground::progress::notice;

fn stop() {
    const INTERRUPTED: i32 = 130;
    notice("\ninterrupted; a training run continues with --resume");
    crate::files::lab::stop_labs();
    crate::files::formats::atomic::discard_unfinished();
    std::process::exit(INTERRUPTED);
}

/// A signal that is ignored, as `nohup` ignores SIGHUP, stays so. Call it before any thread starts.
pub(super) fn install() {
    // The second installs nothing if it would have to replace a disposition.
    let _ = if block_ignored() { ctrlc::set_handler(stop) } else { ctrlc::try_set_handler(stop) };
}

/// ctrlc handles its three signals or none, so those that are ignored are kept from arriving.
#[cfg(unix)]
fn block_ignored() -> bool {
    use nix::sys::signal::{SIGHUP, SIGINT, SIGTERM, SigSet};
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| {
        let ignored = [SIGHUP, SIGINT, SIGTERM]
            .into_iter()
            .filter(|&signal| mask >> (signal as u32 - 1) & 1 == 1);
        ignored.collect::<SigSet>().thread_block().is_ok()
    })
}

#[cfg(not(unix))]
fn block_ignored() -> bool {
    false
}
