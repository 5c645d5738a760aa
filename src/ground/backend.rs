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
    /// An NVIDIA GPU, with the cargo feature `cuda`
    Cuda,
    /// An Apple GPU through Metal's own shader language, with the cargo feature `metal`
    Metal,
}

impl Backend {
    /// The backend's name, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Flex => "flex",
            Self::Ndarray => "ndarray",
            Self::Wgpu => "wgpu",
            Self::Cuda => "cuda",
            Self::Metal => "metal",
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
            #[cfg(feature = "cuda")]
            Self::Cuda => self.first_of(burn::tensor::DeviceType::Cuda, count),
            #[cfg(feature = "metal")]
            Self::Metal => self.first_of(burn::tensor::DeviceType::Metal, count),
            #[allow(unreachable_patterns)]
            _ => {
                let message = format!("this build lacks the `{}` cargo feature", self.name());
                Err(FailureKind::Device.because(message).remedy(Remedy::CpuBackend).into())
            }
        }
    }

    #[cfg(any(feature = "cuda", feature = "metal"))]
    fn first_of(self, kind: burn::tensor::DeviceType, count: usize) -> Result<Vec<Device>> {
        let mut devices = Device::enumerate(kind).into_vec();
        if devices.len() < count {
            let (name, found) = (self.name(), devices.len());
            let message = format!("{name} found {found} devices, and this needs {count}");
            return Err(FailureKind::Device.because(message).remedy(Remedy::CpuBackend).into());
        }
        devices.truncate(count);
        Ok(devices)
    }

    pub(crate) fn is_cpu(self) -> bool {
        matches!(self, Self::Flex | Self::Ndarray)
    }
}

#[cfg(feature = "gpu-kernels")]
pub(crate) fn device_name(device: &Device) -> String {
    device.identity().map_or("unnamed".to_owned(), |identity| identity.name)
}
