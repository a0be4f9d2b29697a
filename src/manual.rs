//! Compiles the examples in the README and in `docs/`.

#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(all(feature = "reqwest-middleware", feature = "tonic"))]
#[doc = include_str!("../docs/client.md")]
mod client {}

#[cfg(feature = "encryption")]
#[doc = include_str!("../docs/encryption.md")]
mod encryption {}

#[cfg(unix)]
#[doc = include_str!("../docs/guide.md")]
mod guide {}

#[doc = include_str!("../docs/recipes.md")]
mod recipes {}

#[doc = include_str!("../docs/steps.md")]
mod steps {}

#[doc = include_str!("../docs/stores.md")]
mod stores {}
