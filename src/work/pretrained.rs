//! Small trained models, built in so that an installed copy has them.

use std::path::Path;

macro_rules! artifact {
    ($config:literal) => {
        include_bytes!(concat!("../../artifacts/", $config, ".safetensors"))
    };
}

pub(crate) static PRETRAINED: [(&str, &[u8]); 3] = [
    ("digits", artifact!("mnist28-digits-pools")),
    ("zeros-and-ones", artifact!("mnist12-pools")),
    ("two-gaussians", artifact!("mixture")),
];

/// The protocol file of that name, unless the name is a file's or a folder's.
pub(crate) fn pretrained(name: &Path) -> Option<&'static [u8]> {
    let found = PRETRAINED.iter().find(|(known, _)| name.as_os_str() == *known);
    found.filter(|_| !name.exists()).map(|(_, bytes)| *bytes)
}
