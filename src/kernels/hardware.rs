use anyhow::Result;

use super::simd::Instructions;
use crate::ground::Backend;

impl Backend {
    /// The hardware behind the backend, in words. wgpu's adapters are numbered as the environment
    /// variable `OSCILLON_ADAPTER` takes them.
    pub fn describe(self) -> Result<String> {
        self.device()?;
        #[cfg(feature = "wgpu")]
        if self == Self::Wgpu {
            let adapters = crate::ground::adapters::adapters().into_iter().enumerate();
            let names =
                adapters.map(|(number, adapter)| format!("{number}: {}", adapter.describe()));
            return Ok(names.collect::<Vec<_>>().join("; "));
        }
        #[cfg(feature = "gpu-kernels")]
        if !self.is_cpu() {
            return Ok(crate::ground::device_name(&self.device()?));
        }
        let (instructions, threads) = (Instructions::best().name(), rayon::current_num_threads());
        Ok(format!("CPU, {instructions}, {threads} threads"))
    }
}
