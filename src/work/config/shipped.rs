//! The files in `configs/`, built in so that an installed binary has them.

macro_rules! shipped {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("../../../configs/", $name, ".toml")))),*]
    };
}

pub(crate) const SHIPPED: &[(&str, &str)] = shipped![
    "mixture",
    "mixture-cd1",
    "mnist12",
    "mnist28",
    "mnist28-paper",
    "mnist28-lines",
    "mnist12-modes",
    "mnist28-modes",
    "mnist28-digits",
    "mnist28-sparse",
    "mnist28-latent",
    "fashion28",
    "mnist12-pools",
    "mnist28-pools",
    "mnist28-digits-pools",
    "mnist28-digits-large",
    "fashion28-pools",
    "fashion28-binary",
    "mnist12-thermal",
    "mnist28-thermal",
    "mnist28-digits-thermal",
    "fashion28-thermal",
    "points",
    "table",
    "table-pools",
    "images",
    "images-pools"
];

pub(crate) fn shipped(name: &str) -> anyhow::Result<&'static str> {
    let found = SHIPPED.iter().find(|(known, _)| *known == name);
    found.map(|(_, text)| *text).ok_or_else(|| {
        let names: Vec<&str> = SHIPPED.iter().map(|(name, _)| *name).collect();
        anyhow::anyhow!("`{name}` is neither a file nor a built-in config ({})", names.join(", "))
    })
}
