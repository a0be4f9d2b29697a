//! Compiles the examples in the README and in `docs/`.

#[doc = include_str!("../README.md")]
#[doc = include_str!("../docs/client.md")]
#[doc = include_str!("../docs/guarantee.md")]
#[doc = include_str!("../docs/layer-order.md")]
#[doc = include_str!("../docs/recipes.md")]
#[doc = include_str!("../docs/openapi.md")]
#[doc = include_str!("../docs/runner.md")]
#[doc = include_str!("../docs/steps.md")]
#[doc = include_str!("../docs/stores.md")]
#[doc = include_str!("../docs/testing-handlers.md")]
mod pages {}
