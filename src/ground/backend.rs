//! The choice of burn backend.

use anyhow::Result;
use burn::tensor::Device;

use super::{FailureKind, Remedy};

/// Where tensors live and are computed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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

    /// The backend's name, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flex => "flex",
            Self::Ndarray => "ndarray",
            Self::Wgpu => "wgpu",
        }
    }

    /// The backend's device, or an error if this build or this machine lacks it.
    pub fn device(self) -> Result<Device> {
        Ok(self.devices(1)?.remove(0))
    }

    /// Devices for a data-parallel run. On the CPU they are workers that share the processor.
    pub(crate) fn devices(self, count: usize) -> Result<Vec<Device>> {
        match self {
            Self::Flex => Ok(vec![Device::flex(); count]),
            #[cfg(feature = "ndarray")]
            #[allow(deprecated)]
            Self::Ndarray => Ok(vec![Device::ndarray(); count]),
            #[cfg(feature = "wgpu")]
            Self::Wgpu => super::adapters::devices(count),
            #[allow(unreachable_patterns)]
            _ => {
                let message = format!("this build lacks the `{}` cargo feature", self.name());
                Err(FailureKind::Device.because(message).remedy(Remedy::CpuBackend).into())
            }
        }
    }

    pub(crate) fn is_cpu(self) -> bool {
        self != Self::Wgpu
    }
}
