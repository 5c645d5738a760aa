//! Seeds. Every random number is a function of a [`Key`], never of what was drawn before, so
//! results do not depend on threads, backends or interruptions.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

/// What a stream of random numbers is for. The values are part of the run format.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    Examples = 1,
    Noise = 2,
    Training = 3,
    Validation = 4,
    Substrate = 5,
    Clusters = 6,
    Couplings = 7,
    Start = 8,
    Modes = 9,
    Sampling = 10,
    Evaluation = 11,
    Pools = 12,
    Particles = 13,
    Ties = 14,
    Hops = 15,
}

/// A node in a tree of independent random streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key(u64);

impl Key {
    pub fn new(seed: u64) -> Self {
        Self(scramble(seed))
    }

    pub fn child(self, index: usize) -> Self {
        Self(scramble(self.0 ^ scramble(index as u64).rotate_left(17)))
    }

    pub fn named(self, name: &str) -> Self {
        name.bytes().fold(self, |key, byte| key.child(byte.into()))
    }

    pub fn of(self, purpose: Purpose) -> Self {
        self.child(u32::MAX as usize - purpose as usize)
    }

    /// A generator whose output rand promises not to change between versions.
    pub fn rng(self) -> Xoshiro256PlusPlus {
        Xoshiro256PlusPlus::seed_from_u64(self.0)
    }

    pub fn seed(self) -> u64 {
        self.0
    }

    #[cfg(test)]
    pub fn from_words([high, low]: [u32; 2]) -> Self {
        Self(u64::from(high) << 32 | u64::from(low))
    }

    pub fn words(self) -> [u32; 2] {
        [(self.0 >> 32) as u32, self.0 as u32]
    }
}

/// One step of SplitMix64.
fn scramble(value: u64) -> u64 {
    let value = value.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    value ^ (value >> 31)
}

/// A checksum that tells whether two data sets are the same. It is no defence against forgery.
pub(crate) fn fingerprint(values: impl IntoIterator<Item = f32>) -> String {
    let fold = |sum: u64, value: f32| scramble(sum ^ u64::from(value.to_bits()));
    format!("{:016x}", values.into_iter().fold(0, fold))
}
