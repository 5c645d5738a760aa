//! The choice of burn backend.

use anyhow::Result;
use burn::tensor::Device;

/// Where tensors live and are computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Backend {
    /// burn's CPU backend
    #[default]
    Flex,
    /// burn's older CPU backend
    Ndarray,
    /// A GPU, through Vulkan, Metal or DirectX 12
    Wgpu,
}

impl Backend {
    pub(crate) const ALL: [Self; 3] = [Self::Flex, Self::Ndarray, Self::Wgpu];

    /// The name that `--backend` takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flex => "flex",
            Self::Ndarray => "ndarray",
            Self::Wgpu => "wgpu",
        }
    }

    /// The backend's device, or an error if this build or this machine lacks it.
    pub fn device(self) -> Result<Device> {
        match self {
            Self::Flex => Ok(Device::flex()),
            #[cfg(feature = "ndarray")]
            #[allow(deprecated)]
            Self::Ndarray => Ok(Device::ndarray()),
            #[cfg(feature = "wgpu")]
            Self::Wgpu => {
                // burn panics on first use if there is no adapter, so look before opening one.
                anyhow::ensure!(
                    !gpu_adapters().is_empty(),
                    "wgpu found no GPU adapter. Install a Vulkan, Metal or DirectX 12 driver (on \
                     Debian, mesa-vulkan-drivers has a software one), or use --backend flex"
                );
                Ok(Device::wgpu(burn::tensor::DeviceKind::default()))
            }
            #[allow(unreachable_patterns)]
            _ => anyhow::bail!("this build lacks the `{}` cargo feature", self.name()),
        }
    }

    /// Devices for a data-parallel run. On the CPU they are workers that share the processor.
    pub(crate) fn devices(self, count: usize) -> Result<Vec<Device>> {
        let first = self.device()?;
        #[cfg(feature = "wgpu")]
        if self == Self::Wgpu && count > 1 {
            let adapters = gpu_adapters();
            anyhow::ensure!(
                count <= adapters.len(),
                "--devices is {count}, but wgpu finds {}",
                adapters.len()
            );
            return Ok(adapters[..count].to_vec());
        }
        Ok(vec![first; count])
    }

    pub(crate) fn is_cpu(self) -> bool {
        self != Self::Wgpu
    }

    /// The hardware behind the backend, in words.
    pub(crate) fn describe(self) -> Result<String> {
        self.device()?;
        #[cfg(feature = "wgpu")]
        if self == Self::Wgpu {
            let adapters = gpu_adapters();
            let names = adapters.iter().filter_map(|device| device.identity());
            return Ok(names.map(|id| id.name).collect::<Vec<_>>().join("; "));
        }
        let instructions = crate::kernels::simd::Instructions::best().name();
        let threads = rayon::current_num_threads();
        Ok(format!("CPU, {instructions}, {threads} threads"))
    }
}

#[cfg(feature = "wgpu")]
fn gpu_adapters() -> Vec<Device> {
    Device::enumerate(burn::tensor::DeviceType::Wgpu).into_vec()
}
